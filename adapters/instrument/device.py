"""The client for one instrument that serves many streams, on one connection."""

import logging
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from nextshot.adapters.instrument.core import QUIET_SECONDS, NoAnswerError, checked_address
from nextshot.adapters.instrument.overview import TOPICS
from nextshot.adapters.instrument.shared import SharedConnection, SharedInstrument
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.messages import Design, Estimate
from nextshot.algorithms.standing import Rota, Standing, needs
from nextshot.algorithms.validation import quote, suggest

_LOOK_SECONDS = 0.05  # drift makes a stream due with no message
_PATIENCE_SECONDS = 2.0  # with a stream that has not said where it stands
_MOST_NAMED = 3  # streams in one message

_log = logging.getLogger("nextshot.instrument")


class Device:
    """An instrument's end of `streams`, or of all that are served. For one thread.

        with Device("mqtt://127.0.0.1:1883") as device:
            for stream, design in device:
                device.tell(stream, design.settings, measure(stream, **design.settings))

    The other arguments, and the errors, are those of `Instrument`.
    """

    def __init__(
        self,
        broker: str | BrokerAddress = "mqtt://127.0.0.1:1883",
        streams: Collection[str] | None = None,
        *,
        timeout: float | None = 60.0,
        username: str | None = None,
        password: str | None = None,
        ca_file: str | Path | None = None,
        cert_file: str | Path | None = None,
        key_file: str | Path | None = None,
    ) -> None:
        if isinstance(streams, str):
            raise ConfigError(f"streams: give a list of names, not {quote(streams)}")
        files = {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
        address = checked_address(broker, timeout, username, password, files)
        self._wanted = None if streams is None else dict.fromkeys(streams)
        self._timeout = timeout or math.inf
        self._rota = Rota()
        self._logged = ""  # The last reason that was given for a wait.
        self._idle_since: float | None = None
        self._connection = SharedConnection(address, timeout)
        self._overview = self._connection.overview
        self._news = self._connection.news

    def standings(self) -> dict[str, Standing]:
        """Where each stream stands. They may be half a second behind the designs."""
        return {name: each for name, each in self._all_standings().items() if self._is_ours(name)}

    def needs(self) -> dict[str, float]:
        """The streams that need measuring now, the neediest first."""
        return self._our_needs(self._all_standings())

    def ask(self, wait: float | None = None) -> tuple[str, Design] | None:
        """The stream to measure next, and its design.

        If none needs measuring it waits, for ever or for `wait` seconds, and then gives None.
        If all that could still need it are paused or failing for `timeout` seconds, that is a
        NoAnswerError.
        """
        well_at = time.monotonic()  # The timeout runs from the last time that nothing was wrong.
        deadline = well_at + (math.inf if wait is None else wait)
        while True:
            standings = self._wait_for(bool, since=well_at)
            needed = self._our_needs(standings)
            for stream in self._rota.order(needed):
                if design := self._design_for(stream, standings[stream]):
                    self._idle_since = None
                    return stream, design
            obstacles = self._obstacles(standings)
            self._explain_wait(obstacles)
            ours = filter(self._is_ours, standings)
            if not obstacles or any(_may_need_measuring(name, standings) for name in ours):
                well_at = time.monotonic()
            elif time.monotonic() - well_at > self._timeout:
                raise NoAnswerError(f"no design in {self._timeout:g} s: {obstacles}")
            if (left := deadline - time.monotonic()) <= 0:
                return None
            with self._news:
                self._news.wait(min(left, _LOOK_SECONDS))

    def tell(
        self,
        stream: str,
        settings: Mapping[str, Any],
        value: Any,
        *,
        shots: Any = None,
        sigma: Any = None,
        time: Any = None,
    ) -> None:
        """As `Instrument.tell`, but `time` is now unless given: the gaps here are never even."""
        stamp = _now() if time is None else time
        instrument = self._instrument(stream)
        self._rota.served(stream)
        instrument.tell(settings, value, shots=shots, sigma=sigma, time=stamp)

    def estimate(self, stream: str) -> Estimate:
        return self._instrument(stream).estimate()

    def close(self) -> None:
        self._connection.close()

    def __iter__(self) -> Iterator[tuple[str, Design]]:
        """For ever, as a stream may always fall due again."""
        while found := self.ask():
            yield found

    def __enter__(self) -> Self:
        """Wait for the daemon, so that a wrong address shows before anything is measured."""
        try:
            self._wait_for(lambda served: served and served.keys() >= set(self._wanted or ()))
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _is_ours(self, stream: str) -> bool:
        return self._wanted is None or stream in self._wanted

    def _our_needs(self, standings: dict[str, Standing]) -> dict[str, float]:
        found = needs(standings, self._overview.now())
        return {name: need for name, need in found.items() if self._is_ours(name)}

    def _design_for(self, stream: str, standing: Standing) -> Design | None:
        """A design is newer than a standing, so it has the last word."""
        if stream not in self._connection.instruments:
            self._connection.open(stream)
        design = self._instrument(stream).ask_while(lambda: self._can_answer(stream))
        if design is None or design.paused:
            return None
        is_due = standing.count == design.count and standing.is_due(self._overview.now())
        if design.stop and not is_due:
            return None
        return design.model_copy(update={"stop": None}, deep=True)

    def _can_answer(self, stream: str) -> bool:
        with self._news:
            standing = self._overview.standings().get(stream)
        return standing is not None and not _obstacle(standing)

    def _obstacles(self, standings: dict[str, Standing]) -> str:
        """What keeps streams of ours from being measured, or nothing."""
        found = []
        for name in standings if self._wanted is None else self._wanted:
            if name not in standings:
                found.append(f"no daemon serves {name!r}")
            elif obstacle := _obstacle(standings[name]):
                found.append(f"{name!r} {obstacle}")
        more = [f"and {len(found) - _MOST_NAMED} more"] if len(found) > _MOST_NAMED else []
        return "; ".join(found[:_MOST_NAMED] + more)

    def _explain_wait(self, obstacles: str) -> None:
        """Once for each reason, also to a script that asks again and again with a short `wait`."""
        if self._idle_since is None or not obstacles:
            self._idle_since = time.monotonic()
        if not obstacles:
            self._logged = ""
        elif obstacles != self._logged and time.monotonic() - self._idle_since > QUIET_SECONDS:
            self._logged = obstacles
            _log.warning("nextshot: waiting: %s", obstacles)

    def _instrument(self, stream: str) -> SharedInstrument:
        if not isinstance(stream, str):
            raise ConfigError(f"stream: give the stream's name first, not {quote(stream)}")
        if stream not in self._connection.instruments:
            if stream not in (served := self._all_standings()):
                raise ConfigError(f"no daemon serves {stream!r}; {suggest(stream, served)}")
            self._connection.open(stream)
        return self._connection.instruments[stream]

    def _all_standings(self) -> dict[str, Standing]:
        return self._wait_for(bool)

    def _wait_for(
        self, is_enough: Callable[[dict[str, Standing]], object], since: float | None = None
    ) -> dict[str, Standing]:
        """The standings. The timeout runs from `since`, or else from now."""
        link = self._connection.link
        deadline = (time.monotonic() if since is None else since) + self._timeout
        whole_by = min(deadline, time.monotonic() + _PATIENCE_SECONDS)
        with self._news:
            while True:
                found = self._overview.standings()
                if is_enough(found) and (
                    not self._overview.unheard() or time.monotonic() > whole_by
                ):
                    return found
                if link.refused:
                    raise ConfigError(link.trouble)
                if time.monotonic() > deadline:
                    raise NoAnswerError(f"no answer in {self._timeout:g} s: {self._trouble(found)}")
                self._news.wait(_LOOK_SECONDS)

    def _trouble(self, found: dict[str, Standing]) -> str:
        if not self._connection.link.connected:
            return self._connection.link.trouble
        for name in (each for each in self._wanted or () if found and each not in found):
            return f"no daemon serves {name!r}; {suggest(name, found)}"
        return (
            "no daemon says where its streams stand; check that `nextshot run` is running on this "
            f"broker, and that the broker's ACL lets this user read {' and '.join(TOPICS)}"
        )


def _obstacle(standing: Standing) -> str:
    """What keeps a stream from handing out a design, or nothing."""
    if standing.problems:
        return f"cannot answer: {standing.problems[0]}"
    if standing.state == "paused":
        return f"is paused ({standing.message.removeprefix('Paused: ').rstrip('.')})"
    return {"failed": "has failed", "recovering": "is recovering"}.get(standing.state, "")


def _may_need_measuring(stream: str, standings: dict[str, Standing]) -> bool:
    """Whether it does or will, with nobody stepping in: by drift, or as others finish upstream."""
    if (standing := standings.get(stream)) is None:
        return False
    if standing.awaited and not standing.problems:
        return all(_may_need_measuring(name, standings) for name in standing.awaited)
    drifts = any(each.goal and each.drift for each in standing.quantities.values())
    is_finished = standing.stop == "budget" or (standing.stop == "goal" and not drifts)
    return not is_finished and not _obstacle(standing)


def _now() -> float:
    return time.time()
