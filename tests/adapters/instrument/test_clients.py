"""Both clients against a real daemon and real brokers."""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from paho.mqtt import publish

from nextshot.adapters.instrument import (
    AsyncInstrument,
    Instrument,
    MeasurementError,
    NoAnswerError,
)
from support.brokers import Mosquitto
from support.daemons import Daemon
from support.instruments import complains
from support.waiting import PATIENCE, wait_for


def level(name, formula='"a + 0*x"', more=""):
    return f"""
[streams.{name}]
noise = "gaussian"
sigma = 1.0
seed = 1
engine = "rejection"
settings.x = {{ min = 0, max = 1 }}
models.m = {{ formula = {formula}, parameters.a.normal = [0, 10] }}
{more}
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    streams = [level(name) for name in ("refusing", "pausing", "shared", "resetting")]
    streams += [level(name, more="stop.measurements = 5") for name in ("loop", "async")]
    streams += [level("traces", '{ I = "a*x", Q = "a" }')]
    with Daemon(tmp_path_factory.mktemp("daemon"), "".join(streams)) as running:
        yield running


def connect(daemon, stream):
    return Instrument(stream, daemon.url, timeout=PATIENCE)


def command(daemon, stream, word):
    publish.single(f"nextshot/{stream}/command", word, 1, hostname="127.0.0.1", port=daemon.port)


def mean(estimate):
    return estimate.models["m"].parameters["a"].mean


def test_a_loop_gets_a_new_design_for_each_measurement_and_ends_at_the_stop(daemon):
    counts = []
    with connect(daemon, "loop") as stream:
        for design in stream:
            counts.append(design.count)
            stream.tell(design.settings, np.float32(3))
        assert counts == [0, 1, 2, 3, 4]
        assert stream.ask().stop
        assert mean(stream.estimate()) == pytest.approx(3, abs=0.1)


def test_the_asyncio_client_runs_the_same_loop(daemon):
    async def loop():
        async with AsyncInstrument("async", daemon.url, timeout=PATIENCE) as stream:
            async for design in stream:
                await stream.tell(design.settings, 3)
            return await stream.estimate()

    estimate = asyncio.run(loop())
    assert (estimate.count, mean(estimate)) == (5, pytest.approx(3, abs=0.1))


def test_concurrent_tells_each_get_their_own_answer(daemon):
    async def tell_all():
        async with AsyncInstrument("shared", daemon.url, timeout=PATIENCE) as stream:
            tells = [stream.tell({"x": x}, 1) for x in (0, 99, 1)]
            return await asyncio.gather(*tells, return_exceptions=True), await stream.ask()

    (first, second, third), design = asyncio.run(tell_all())
    assert (first, type(second), third, design.count) == (None, MeasurementError, None, 2)


def test_arrays_in_channels_are_one_measurement(daemon):
    x = np.linspace(0, 1, 50)
    with connect(daemon, "traces") as stream:
        stream.tell({"x": x}, {"I": 2 * x, "Q": np.full(50, 2)}, sigma=np.float64(0.5), time=1)
        estimate = stream.estimate()
    assert (estimate.count, mean(estimate)) == (1, pytest.approx(2, abs=0.02))


def test_a_rejection_is_raised_with_its_reason_and_the_client_goes_on(daemon):
    with connect(daemon, "refusing") as stream:
        with pytest.raises(MeasurementError, match=r"settings\.x.*unit"):
            stream.tell({"x": 1000}, 1)
        with pytest.raises(MeasurementError, match="limit"):
            stream.tell({}, dict.fromkeys("abcdefghij", np.full(100_000, np.pi)))
        stream.tell({"x": 1}, 1)
        assert stream.ask().count == 1


def test_a_pause_holds_designs_back_beyond_the_timeout_but_not_measurements(daemon):
    with ThreadPoolExecutor() as pool, connect(daemon, "pausing") as stream:
        command(daemon, "pausing", "pause")
        wait_for(lambda: stream.ask(wait_if_paused=False).paused)
        stream.tell({"x": 0}, 1)
        stream._timeout = 0.1
        asked = pool.submit(stream.ask)
        with pytest.raises(TimeoutError):
            asked.result(0.5)
        assert not asked.done()
        command(daemon, "pausing", "resume")
        assert asked.result(PATIENCE).count == 1


def test_an_estimate_from_before_a_reset_is_not_handed_out(daemon):
    with connect(daemon, "resetting") as stream:
        stream.tell({"x": 0}, 1)
        assert stream.estimate().count == 1
        command(daemon, "resetting", "reset")
        wait_for(lambda: stream.ask().count == 0)
        assert stream.estimate().count == 0


def test_a_misspelt_stream_is_named_with_the_nearest(daemon):
    assert complains("no daemon serves 'lop'; did you mean 'loop'?", "lop", daemon.url)


def test_through_crashes_no_design_is_stale_and_each_measurement_counts_once(tmp_path, caplog):
    with Mosquitto(tmp_path, tuned=False) as broker, Daemon(tmp_path, level("q"), broker.url) as up:
        with connect(up, "q") as stream:
            stream.tell({"x": 0}, 1)
            up.kill()
            assert complains("no daemon is serving", "q", broker.url)

            stream._timeout = 0.2
            for value in (2, 3):
                with pytest.raises(NoAnswerError, match="is kept"):
                    stream.tell({"x": 0}, value)
            assert [each.value for each in stream.unacknowledged] == [2, 3]

            broker.kill()
            broker.start()
            up.start()
            stream._timeout = PATIENCE
            assert stream.ask().count == 3
            assert mean(stream.estimate()) == pytest.approx(2, abs=0.1)

            up.kill()
            stream._timeout = 0.1
            with pytest.raises(NoAnswerError):
                stream.tell({"x": 0}, 4.25)
        assert "4.25" in caplog.text


def test_the_client_loads_none_of_the_heavy_libraries():
    script = "import sys, nextshot.adapters.instrument; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "paho" in loaded
    assert not {"numpy", "scipy", "aiohttp", "nextshot.algorithms.estimator"} & set(loaded)
