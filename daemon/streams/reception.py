"""Checks what comes in for a stream, stamps its arrival, and hands it to the recorder."""

import json
import time
from collections.abc import Callable, Mapping
from typing import Any

from nextshot.adapters.journal.context import Context, take_context
from nextshot.adapters.journal.entries import Command, Details
from nextshot.adapters.journal.layout import Row
from nextshot.adapters.journal.records import Record
from nextshot.adapters.journal.store import Journal
from nextshot.adapters.monitoring.metrics import StreamMeters
from nextshot.adapters.mqtt.payloads import (
    check_size,
    identify,
    parse_command,
    parse_measurement,
    settings_in,
)
from nextshot.adapters.mqtt.source import map_payload
from nextshot.algorithms.errors import InputError, MeasurementError
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.messages import Measurement, is_simulated
from nextshot.algorithms.readings.position import credible
from nextshot.daemon.logs import ThrottledLog
from nextshot.daemon.streams.arrival_clock import ArrivalClock
from nextshot.daemon.streams.recorder import Recorder
from nextshot.daemon.streams.simulation import REFUSAL, LastKind, kind_of


class Reception:
    """For the event loop. `reject` takes a reason, whether it is a measurement's, and its name.

    `head_start` hears of a measurement that is sure to be the journal's next entry. `moved` hears
    of the entry that says where a refused one has left the instrument, before the refusal goes out.
    """

    def __init__(
        self,
        prior: Estimator,
        recorder: Recorder,
        meters: StreamMeters,
        log: ThrottledLog,
        reject: Callable[..., None],
        head_start: Callable[[Row], None],
        moved: Callable[[Record], None],
    ) -> None:
        self._recorder, self._meters = recorder, meters
        self._log, self._reject, self._head_start = log, reject, head_start
        self._moved = moved
        self._last_report: Record | None = None
        self.last_kind = LastKind()
        self.configure(prior)
        self.take_up(None, None, False)

    @property
    def idle_seconds(self) -> float:
        return time.monotonic() - self._measured_at

    def configure(self, prior: Estimator) -> None:
        self._prior = prior
        self._context = Context.of(prior.config)

    def take_up(self, journal: Journal | None, newest: str | None, simulated_prior: bool) -> None:
        run = identify((newest or "").encode()).get("run")
        self.last_run = run if isinstance(run, str) else None
        self.last_kind.stored = "simulated" if simulated_prior else None
        if newest is not None:
            self.last_kind.stored = kind_of(self.last_run)
        arrived = journal.last_arrived if journal else None
        self._journal, self._clock = journal, ArrivalClock(arrived)
        idle = max(time.time() - arrived, 0.0) if arrived else 0.0
        self._measured_at = time.monotonic() - idle

    def measurement(self, payload: bytes, retained: bool, foreign: bool = False) -> None:
        found: Measurement | None = None
        try:
            check_size(payload)
            config = self._prior.config
            found = map_payload(payload, config) if foreign else parse_measurement(payload)
            # A retained message comes again at each connection. Only its number can show that.
            if retained and (found.seq is None or not self._journal or self._journal.pruned):
                self._meters.outcomes["retained"].inc()
                self._log("info", "retained measurement ignored")
                return
            take_context(found)  # That is for the daemon to say.
            self._prior.check(found)
            if kind_of(found.run) == "simulated" and self.last_kind.kind in ("real", "mixing"):
                raise MeasurementError(REFUSAL)
            text = found.model_dump_json(exclude_none=True)
        except Exception as error:  # whatever a payload sets off, the connection must outlive it
            self._refuse(error, payload, found, retained)
            return
        self._measured_at = time.monotonic()
        self.last_run = found.run
        arrived, step = self._clock.read()
        context = self._context.model_copy(update={"clock_step": step}) if step else self._context
        record = Record(arrived, found.run, found.seq, None, context.added_to(text))
        if not self._offer_measurement(record):
            self._meters.outcomes["shed"].inc()
            self._log("error", "measurement shed", run=found.run, seq=found.seq)

    def command(self, payload: bytes, retained: bool) -> None:
        if retained:
            self._log("warning", "retained command ignored")
            return
        try:
            order = parse_command(payload)
        except InputError as error:
            self._reject(str(error), False, **identify(payload))
            return
        if not self.offer(order.run, order.seq, order.command, order.details):
            self._log("error", "command shed", command=order.command)

    def offer(self, run: str | None, seq: int | None, command: Command, text: str | None) -> bool:
        """Hands on a command. False if there is no room."""
        return self._hand_on(Record(time.time(), run, seq, command, text))

    def note_conflict(self, record: Record) -> None:
        """A measurement whose number was taken. Unless another has come since, it moved last."""
        if (
            self._prior.uses_position
            and record is self._last_report
            and not is_simulated(record.run)
        ):
            self._note_move(json.loads(record.measurement or "{}").get("settings"))

    def _refuse(
        self, error: Exception, payload: bytes, found: Measurement | None, retained: bool
    ) -> None:
        identity = identify(payload)
        is_news = not (retained or is_simulated(str(identity.get("run"))))
        if is_news and self._prior.uses_position:
            settings = found.settings if found else settings_in(payload)
            if not self._note_move(settings):  # The sender must not go on with its old design.
                self._meters.outcomes["shed"].inc()
                self._log("error", "measurement shed", **identity)
                return
        self._meters.outcomes["rejected"].inc()
        reason = str(error) if isinstance(error, InputError) else repr(error)
        self._reject(reason, True, **identity)

    def _note_move(self, settings: Mapping[str, Any] | None) -> bool:
        """False if there is no room."""
        if settings is None:
            return True
        details = Details(
            settings=credible(settings, self._prior.config), units=self._context.units
        )
        text = details.model_dump_json(exclude_defaults=True)
        self._last_report = record = Record(time.time(), None, None, "moved", text)
        if has_room := self._recorder.offer(record):
            self._moved(record)
        return has_room

    def _offer_measurement(self, record: Record) -> bool:
        ends_simulation = self.last_kind.kind == "simulated" and not is_simulated(record.run)
        if ends_simulation and not self.offer(None, None, "reset", None):
            return False
        self._last_report = record
        journal = self._journal
        if journal and not self._recorder.waiting and journal.numbering.is_new(record):
            self._head_start((journal.last + 1, record.arrived, None, record.measurement))
        return self._hand_on(record)

    def _hand_on(self, record: Record) -> bool:
        has_room = self._recorder.offer(record)
        if has_room:
            self.last_kind.offered(record)
        return has_room
