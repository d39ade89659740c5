"""The client for one instrument that serves many streams."""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from nextshot.adapters.instrument.blocking import Instrument
from nextshot.adapters.instrument.core import NoAnswerError, checked_address
from nextshot.adapters.instrument.link import Link
from nextshot.adapters.instrument.overview import TOPICS, Overview
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.messages import Design, Estimate
from nextshot.algorithms.standing import Rota, Standing, needs
from nextshot.algorithms.validation import quote, suggest

_LOOK_SECONDS = 0.05  # drift makes a stream due with no message
_PATIENCE_SECONDS = 2.0  # with a stream that has not said where it stands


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
        self._address = checked_address(broker, timeout, username, password, files)
        self._wanted, self._timeout = streams, timeout
        self._instruments: dict[str, Instrument] = {}
        self._overview, self._rota, self._news = Overview(), Rota(), threading.Condition()
        self._link = Link(self._address, TOPICS, self._on_message, self._on_change)
        self._link.start()

    def standings(self) -> dict[str, Standing]:
        """Where each stream stands. They may be half a second behind the designs."""
        return {name: each for name, each in self._all_standings().items() if self._is_ours(name)}

    def needs(self) -> dict[str, float]:
        """The streams that need measuring now, the neediest first."""
        found = needs(self._all_standings(), self._overview.now())
        return {name: need for name, need in found.items() if self._is_ours(name)}

    def ask(self, wait: float | None = None) -> tuple[str, Design] | None:
        """The stream to measure next, and its design.

        If none needs measuring it waits, for ever or for `wait` seconds, and then gives None.
        """
        deadline = time.monotonic() + (math.inf if wait is None else wait)
        while True:
            for stream in self._rota.order(self.needs()):
                if design := self._design_for(stream):
                    return stream, design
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
        time: float | None = None,
    ) -> None:
        """As `Instrument.tell`, but `time` is now unless given: the gaps here are never even."""
        stamp = _now() if time is None else time
        instrument = self._instrument(stream)
        self._rota.served(stream)
        instrument.tell(settings, value, shots=shots, sigma=sigma, time=stamp)

    def estimate(self, stream: str) -> Estimate:
        return self._instrument(stream).estimate()

    def close(self) -> None:
        self._link.stop()
        while self._instruments:
            self._instruments.popitem()[1].close()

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

    def _design_for(self, stream: str) -> Design | None:
        """A design is newer than a standing, so it has the last word."""
        try:
            design = self._instrument(stream).ask(wait_if_paused=False)
        except NoAnswerError:
            if stream in self.needs():
                raise
            return None  # it has been removed, or has failed
        if design.stop:
            standing, now = self._all_standings().get(stream), self._overview.now()
            if not (standing and standing.count == design.count and standing.is_due(now)):
                return None
        return None if design.paused else design.model_copy(update={"stop": None})

    def _instrument(self, stream: str) -> Instrument:
        if not isinstance(stream, str):
            raise ConfigError(f"stream: give the stream's name first, not {quote(stream)}")
        if stream not in self._instruments:
            if stream not in (served := self._all_standings()):
                raise ConfigError(f"no daemon serves {stream!r}; {suggest(stream, served)}")
            self._instruments[stream] = Instrument(stream, self._address, timeout=self._timeout)
        return self._instruments[stream]

    def _all_standings(self) -> dict[str, Standing]:
        return self._wait_for(bool)

    def _wait_for(self, is_enough: Callable[[dict[str, Standing]], object]) -> dict[str, Standing]:
        deadline = time.monotonic() + (self._timeout or math.inf)
        whole_by = min(deadline, time.monotonic() + _PATIENCE_SECONDS)
        with self._news:
            while True:
                found = self._overview.standings()
                if is_enough(found) and (
                    not self._overview.unheard() or time.monotonic() > whole_by
                ):
                    return found
                if self._link.refused:
                    raise ConfigError(self._link.trouble)
                if time.monotonic() > deadline:
                    raise NoAnswerError(f"no answer in {self._timeout:g} s: {self._trouble(found)}")
                self._news.wait(_LOOK_SECONDS)

    def _trouble(self, found: dict[str, Standing]) -> str:
        if not self._link.connected:
            return self._link.trouble
        for name in (each for each in self._wanted or () if found and each not in found):
            return f"no daemon serves {name!r}; {suggest(name, found)}"
        return (
            "no daemon says where its streams stand; check that `nextshot run` is running on this "
            f"broker, and that the broker's ACL lets this user read {' and '.join(TOPICS)}"
        )

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        with self._news:
            self._overview.hear(topic, payload, retained)
            self._news.notify_all()

    def _on_change(self) -> None:
        with self._news:
            self._overview.forget()


def _now() -> float:
    return time.time()
