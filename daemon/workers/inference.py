"""One stream in its worker: it follows the journal, and sends the daemon designs and estimates."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Mapping, Sequence

from nextshot.adapters.dashboard.curves import curves_to_draw
from nextshot.adapters.dashboard.history import figures_of
from nextshot.adapters.journal.layout import Row
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Measurement
from nextshot.daemon.streams.follower import MODEL_FAULTS, Follower
from nextshot.daemon.streams.pool import Pool
from nextshot.daemon.streams.user_code import Code, adopt_code
from nextshot.daemon.workers.activity import DRAWING, IDLE, THINKING
from nextshot.daemon.workers.line import Line, RemoteJournal
from nextshot.daemon.workers.upkeep import Chore, Sightings, Spare

_SLICE_SECONDS = 0.2
_ESTIMATE_SECONDS = 0.5
_BACKLOG_DESIGN_SECONDS = 1.0
_RETRY_SECONDS = 1.0
_IDLE_SECONDS = 10.0


class Inference:
    """Its public methods are the daemon's to call, and return at once."""

    def __init__(
        self,
        config: StreamConfig,
        code: Code,
        journal: RemoteJournal,
        line: Line,
        pool: Pool,
        spare: Spare,
    ) -> None:
        self._config, self._journal, self._line, self._spare = config, journal, line, spare
        self._code = code
        self._belief = Follower(config, journal, line.log, self._on_fault, line.mark)
        self._estimates, self._reserves = Chore(spare, _ESTIMATE_SECONDS), Chore(spare, 0.0)
        self._sightings = Sightings(spare)
        self._drawings: deque[tuple[Mapping[str, Sequence[float]], str | None]] = deque()
        self._stopping = False
        self._state = ("recovering", "")
        # Nothing is published from a belief that is behind this entry: it would be stale.
        self._settled_at = journal.last
        self._design_position = self._estimate_position = self._reserve_position = -1
        self._reserve_count, self._designed_at = math.inf, -math.inf
        self._task = pool.add(self._turn)
        self._task.wake()

    def notify(self, last: int, newest: list[Row]) -> None:
        """The journal has grown."""
        self._journal.newest, self._journal.last = newest, last
        self._spare.measured_at = time.monotonic()
        self._task.wake()

    def reply(self, answer: object) -> None:
        self._line.replies.put(answer)

    def predict(self, settings: Mapping[str, Sequence[float]], model: str | None) -> None:
        self._drawings.append((settings, model))
        self._task.wake()

    def stop(self) -> None:
        """After one more turn, with a last estimate and checkpoint."""
        self._stopping = True
        self._task.wake()

    def dismiss(self) -> None:
        """Another worker has the stream now."""
        self._line.cut()
        self._task.wake()

    def _turn(self) -> float | None:
        line, last_turn, rest = self._line, self._stopping or self._line.is_cut, _RETRY_SECONDS
        line.mark(THINKING)
        try:
            rest = rest if self._line.is_cut else self._work(last_turn)
        except StorageError as error:
            line.log("error", "journal failing", reason=str(error))
        except MODEL_FAULTS as error:
            line.log("error", "model failed", exc_info=error)
            self._enter("failed", f"the model failed: {repr(error)[:300]}")
        while self._drawings and not last_turn:
            self._draw(*self._drawings.popleft())
        line.mark(IDLE)
        if last_turn:
            line.tell("on_leave")
        line.flush()
        return None if last_turn else rest

    def _work(self, last_turn: bool) -> float:
        """Do what is due, and return the seconds until more may be."""
        belief, target = self._belief, self._journal.last
        if not belief.loaded:
            adopt_code(self._code)
            belief.load()
        until, seconds = time.monotonic() + _SLICE_SECONDS, []
        while belief.loaded and belief.position < target and time.monotonic() < until:
            seconds += belief.step()
            if belief.checkpoint_due:
                break
            if belief.position < target:
                self._sight()
        self._line.tell("on_progress", belief.position, belief.skipped, seconds)
        if not belief.loaded:
            return 0
        rest = _IDLE_SECONDS
        try:
            if belief.position >= self._settled_at:
                rest = self._publish(belief.position >= target, last_turn)
        finally:
            if belief.checkpoint_due or (belief.unsaved and last_turn):
                self._save()
        return 0 if belief.position < self._journal.last else rest

    def _publish(self, caught_up: bool, last_turn: bool) -> float:
        """The design goes first, and the rest is done while the instrument measures."""
        position, waits = self._belief.position, [_IDLE_SECONDS]
        try:
            overdue = time.monotonic() - self._designed_at > _BACKLOG_DESIGN_SECONDS
            if self._design_position != position and (caught_up or overdue):
                self._send_design()
            if self._config.deadline and self._reserve_position != position:
                waits.append(self._reserves.wait() or self._send_reserve())
        finally:
            if self._estimate_position != position:
                waits.append((not last_turn and self._estimates.wait()) or self._send_estimate())
        self._sight()
        if self._design_position == position and self._estimate_position >= 0:
            self._enter("ready")
        return min(waits)

    def _send_design(self) -> None:
        belief = self._belief
        design = belief.estimator.ask()
        if self._config.deadline and design.count < self._reserve_count:  # at first, or a reset
            self._send_reserve()
        self._line.tell("on_design", belief.position, design, belief.paused)
        self._line.flush()
        self._design_position, self._designed_at = belief.position, time.monotonic()

    def _send_reserve(self) -> float:
        belief = self._belief
        with self._reserves:
            self._line.mark(THINKING)
            self._line.tell("on_reserve", belief.estimator.reserve())
        self._line.flush()
        self._reserve_position, self._reserve_count = belief.position, belief.estimator.count
        return math.inf

    def _send_estimate(self) -> float:
        belief, self._estimate_position = self._belief, -1
        with self._estimates:
            self._line.mark(THINKING)
            estimate = belief.estimator.estimate()
            self._line.tell(
                "on_estimate", belief.position, estimate, belief.arrived, belief.measured
            )
        self._estimate_position = belief.position
        return math.inf

    def _sight(self) -> None:
        """A quick estimate for the dashboard's history, as the full ones are too far apart."""
        belief = self._belief
        is_new = belief.position > max(self._settled_at, self._estimate_position)
        if is_new and belief.loaded and self._sightings.are_due(belief.position, belief.arrived):
            with self._sightings, contextlib.suppress(*MODEL_FAULTS):  # the full one will tell
                self._line.mark(THINKING)
                found = belief.estimator.interim_estimate()
                figures = figures_of(found)
                self._line.tell(
                    "on_sighting", belief.position, belief.arrived, found.count, figures
                )

    def _save(self) -> None:
        try:
            self._line.flush()
            self._belief.save()
        except StorageError as error:
            self._line.log("error", "checkpoint failed", reason=str(error))

    def _enter(self, state: str, reason: str = "") -> None:
        if (state, reason) != self._state:
            self._state = (state, reason)
            self._line.tell("on_state", state, reason)

    def _on_fault(self, position: int, measurement: Measurement, error: str) -> None:
        if position > self._settled_at:
            self._settled_at = position
            self._line.tell("on_fault", measurement.run, measurement.seq, f"failed with {error}")

    def _draw(self, settings: Mapping[str, Sequence[float]], model: str | None) -> None:
        self._line.mark(DRAWING)
        started = time.perf_counter()
        try:
            if self._belief.position < self._settled_at:
                raise RuntimeError("the belief is being recovered")
            curves: object = curves_to_draw(self._belief.estimator, settings, model)
        except MODEL_FAULTS as error:
            curves = RuntimeError(str(error) or repr(error))  # its own class may not unpickle
        self._line.tell("on_curves", curves, time.perf_counter() - started)
