"""What a stream says of itself: its estimate with the daemon's own warnings, and its standing."""

import asyncio
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from nextshot.adapters.dashboard.history import Point, figures_of
from nextshot.algorithms.belief.ageing import Ageing
from nextshot.algorithms.design.stopping import is_budget
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Caution, Design, Estimate
from nextshot.algorithms.standing import Quantity, Standing, State
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.streams.first_release import in_old_codes
from nextshot.daemon.streams.health_log import HealthLog
from nextshot.daemon.streams.simulation import for_real_instruments

if TYPE_CHECKING:
    from nextshot.daemon.streams.stream import Stream

_GATHER_SECONDS = 0.02


class Bulletin:
    """For the event loop. `estimate` takes in the journal up to `position`."""

    def __init__(
        self,
        stream: "Stream",
        log: ThrottledLog,
        send: Callable[..., None],
        changed: Callable[[str], None],
    ) -> None:
        self._stream, self._send, self._changed = stream, send, changed
        self._health_log = HealthLog(log)
        self._cautions: dict[str, Caution | None] = {"refitted": None, "stale": None}
        self._published: Standing | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._measured: float | None = None
        self.stop: str | None = None  # that of the design at `position`
        self._waiting: str | None = None  # likewise
        self._is_done = False  # likewise, even if that is only in simulation

    def clear(self, prior: Estimator) -> None:
        """The belief is being made anew."""
        self._ageing = Ageing(prior.models)
        self._plain: Estimate | None = None
        self.estimate: Estimate | None = None
        self._quantities: dict[str, Quantity] = {}
        self.position = -1
        self.decide(None)

    def decide(self, design: Design | None) -> None:
        """Take over what the design at `position` says of stopping, if there is that design."""
        self._is_done = bool(design and design.stop)
        design = design and for_real_instruments(design, limits_use_readings=False)
        self.stop = design.stop if design else None
        self._waiting = design.waiting if design else None
        self.refresh()

    def post(self, position: int, estimate: Estimate, at: float, measured: float | None) -> None:
        self._plain, self.position, self._measured = estimate, position, measured
        self._mend_measured()
        self._quantities = self._ageing.quantities(estimate)
        self._stream.chronicle.add(Point(position, at, estimate.count, figures_of(estimate)))
        self._publish()

    def caution(self, code: Literal["refitted", "stale"], found: Caution | None) -> None:
        if self._cautions[code] != found:
            self._cautions[code] = found
            self._publish()

    def republish(self) -> None:
        if self.estimate is not None:
            self._send("estimate", self.estimate.model_dump_json(exclude_none=True))
        self._published = None
        self.refresh()

    def refresh(self) -> None:
        """Publish the standing soon if it has changed, once for any number of calls."""
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_GATHER_SECONDS, self._stand)

    def tend(self) -> None:
        """Every few seconds, as some problems come with time alone."""
        if self.estimate and (old := in_old_codes(self.estimate, self._stream.reception.last_run)):
            self._send("estimate", old.model_dump_json(exclude_none=True), retain=False)
            self._send("estimate", self.estimate.model_dump_json(exclude_none=True))
        self._mend_measured()
        if self._published and self._published.problems != self._problems():
            self.refresh()

    def standing(self) -> Standing:
        stream, estimate, (state, message) = self._stream, self.estimate, self._state()
        warnings = estimate.health.warnings if estimate else []
        is_simulated = any(each.code == "simulated" for each in warnings)
        return Standing(
            state=state,
            message=f"Simulated. {message}" if is_simulated else message,
            simulated=is_simulated or None,
            count=estimate.count if estimate else 0,
            measured=self._measured if estimate else None,
            quantities=self._quantities,
            targets=self._ageing.targets,
            stop=("budget" if is_budget(self.stop) else "goal") if self.stop else None,
            waiting=self._waiting,
            upstream=stream.inheritance.upstream,
            awaited=stream.awaited,
            warnings=warnings,
            problems=self._problems(),
            rejected=stream.chronicle.rejected,
        )

    def _mend_measured(self) -> None:
        """A date in the future is from a clock that was fast, and would stop the stream ageing."""
        if self._measured and self._measured > time.time():
            self._measured = time.time()
            self.refresh()

    def _publish(self) -> None:
        if (plain := self._plain) is None:
            return
        warnings = plain.health.warnings + [each for each in self._cautions.values() if each]
        health = plain.health.model_copy(update={"warnings": warnings})
        self.estimate = estimate = plain.model_copy(update={"health": health})
        self._send("estimate", estimate.model_dump_json(exclude_none=True))
        self._health_log.update(estimate, self._stream.design)
        self._stream.chronicle.see(estimate)
        self.refresh()

    def _stand(self) -> None:
        self._timer = None
        if (standing := self.standing()) != self._published:
            self._published = standing
            self._send("standing", standing.model_dump_json(exclude_none=True))
            self._changed(self._stream.name)

    def _problems(self) -> list[str]:
        found = (each.removeprefix(f"{self._stream.name}: ") for each in self._stream.problems())
        return [each for each in found if not each.startswith("recovering")]

    def _state(self) -> tuple[State, str]:
        stream, estimate, design = self._stream, self.estimate, self._stream.design
        if stream.state == "failed":
            what = "The model or the journal has failed"
            return "failed", f"{what}, so what is shown may be out of date."
        if stream.state == "recovering" or estimate is None or design is None:
            return "recovering", f"Recovering from the journal: {stream.backlog:,} entries to go."
        if design.paused:
            why = design.reason or "instruments wait until the stream is resumed"
            return "paused", f"Paused: {why}."
        if design.stop and (self._is_done or not design.simulated):
            return "done", f"Done: {design.stop.rstrip('.')}."
        if not estimate.count:
            none = "No measurement has been accepted" if stream.chronicle.rejected else ""
            return "waiting", f"{none or 'No measurements yet'}: the values shown are the prior."
        if any(each.code == "no_signal" for each in estimate.health.warnings):
            return "searching", "No signal: the values shown are from before it went."
        if estimate.health.state == "searching":
            return "searching", "Searching: the belief has not yet settled into one simple peak."
        if self._waiting:
            return "tracking", f"The goal is met as written, but {self._waiting}."
        if any(each.code != "simulated" for each in estimate.health.warnings):
            return "tracking", "Tracking, but there is reason to doubt the estimate."
        return "tracking", "Tracking: the belief has one peak, which each measurement refines."
