"""Plays a recording to a running daemon through its broker, as its instrument did."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import redirect_stdout
from pathlib import Path

from nextshot.adapters.instrument import Instrument, NoAnswerError
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.adapters.recordings.records import Record
from nextshot.adapters.recordings.skips import Skip
from nextshot.algorithms.errors import MeasurementError
from nextshot.algorithms.messages import MIXING_RUN, Estimate, Measurement, is_simulated
from nextshot.algorithms.readings.blocks import last_time
from nextshot.daemon.clients.control import send_command
from nextshot.daemon.clients.simulated_instrument import SimulatedInstrument
from nextshot.daemon.offline.playback import Playback

_TIMEOUT_SECONDS = 60.0


def play_to_daemon(
    playback: Playback, config: Path, broker: BrokerAddress, speed: float
) -> Estimate:
    """Sends measurements, as a new run, and resets. A pause changes no belief, and is left out."""
    playback.rehearse()  # what a daemon has journalled cannot be taken back
    interval = playback.config.interval
    try:
        with (
            SimulatedInstrument(playback.stream, broker, timeout=_TIMEOUT_SECONDS) as instrument,
            playback.showing_progress() as records,
        ):
            for record in paced(records, interval, speed):
                entry = record.entry
                if entry.command == "reset":
                    with redirect_stdout(sys.stderr):
                        send_command(config, [playback.stream], "reset", _TIMEOUT_SECONDS)
                elif entry.measurement is not None and not entry.retracted:
                    run = entry.measurement.run or ""
                    instrument.pretend(is_simulated(run), mixing=run.startswith(MIXING_RUN))
                    try:
                        # Drift goes by the recorded clock, whatever the speed.
                        _tell(instrument, entry.measurement, None if interval else entry.arrived)
                    except MeasurementError as error:
                        playback.skips.add(Skip.FAILED, record.line, str(error))
            return instrument.estimate()
    except NoAnswerError as error:
        raise SystemExit(f"nextshot: {error}") from None


def paced(
    records: Iterable[Record],
    interval: float | None,
    speed: float,
    now: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> Iterator[Record]:
    """Each record when it is due, by the time of its arrival, its own time, or the interval."""
    due, before = None, None
    for record in records:
        entry = record.entry
        at = entry.arrived
        if at is None and entry.measurement:
            at = last_time(entry.measurement)
        gap = (interval or 0.0) if at is None or before is None else max(at - before, 0.0)
        # Counted from the start, so that the time taken to send does not add up.
        due, before = now() if due is None else due + gap / speed, at
        while (wait := due - now()) > 0:
            sleep(min(wait, 3600))
        yield record


def _tell(instrument: Instrument, measurement: Measurement, fallback_time: float | None) -> None:
    instrument.tell(
        measurement.settings,
        measurement.value,
        shots=measurement.shots,
        sigma=measurement.sigma,
        time=fallback_time if measurement.time is None else measurement.time,
    )
