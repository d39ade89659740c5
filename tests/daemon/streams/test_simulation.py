"""Simulated and real readings never mix unasked, and no real instrument gets a made-up result."""

import json

import pytest

from nextshot.adapters.instrument import Device, Instrument
from nextshot.algorithms import Estimator
from nextshot.algorithms.messages import Measurement
from support.daemons import Daemon
from support.peers import Peer
from support.services import NOISE, command, feed, replayed, slope, slope_in
from support.streams import table, written
from support.waiting import wait_for

STREAMS = (
    slope("q", "stop.measurements = 20")
    + slope("mixed")
    + slope("ramp", 'allowed = ["abs(x - previous(x)) <= 0.05"]')
    + slope("coarse", "stop.measurements = 10")
    + slope("fine", "stop.measurements = 10", '{ from = "coarse.a", widen = 3.0 }')
)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("lab"), STREAMS) as running:
        yield running


def simulate(daemon, stream, *options):
    return command(daemon, "simulate", "--stream", stream, "--measurements", 30, *options)


def is_marked(estimate):
    return "simulated" in [each.code for each in estimate.health.warnings]


def test_a_simulated_result_is_marked_everywhere_and_the_real_instrument_starts_afresh(daemon):
    printed = simulate(daemon, "q", "--truth", "a=4")
    assert "Done: the budget of 20" in printed
    assert "The first real measurement starts the stream afresh" in printed
    assert is_marked(replayed(daemon, "q"))
    daemon.stop()
    daemon.start()
    assert "q: These figures are from simulated readings" in command(daemon, "status")
    standing = json.loads(command(daemon, "status", "--json"))["q"]
    assert (standing["simulated"], standing["need"]) == (True, 1)
    assert json.loads(daemon.get("/api/streams/q")[1])["message"].startswith("Simulated. Done")

    with Instrument("q", daemon.url) as q, Peer(daemon.port, "q") as peer:
        assert is_marked(q.estimate())
        for noise, design in zip(NOISE, q, strict=False):
            q.tell(design.settings, 2 * design.settings["x"] + 0.1 * noise)
        late = {"run": "nextshot-simulated-1", "settings": {"x": 1.0}, "value": 4.0}
        assert "holds real measurements" in peer.rejection(late)["reason"]
        live = q.estimate()
    assert (live.count, is_marked(live)) == (20, False)
    assert slope_in(live).mean == pytest.approx(2, abs=0.1)
    assert replayed(daemon, "q") == live


def test_readings_that_were_asked_to_mix_stay_marked_until_they_are_retracted(daemon):
    with Instrument("mixed", daemon.url) as q:
        feed(q, 5)
        run = simulate(daemon, "mixed", "--append", "--truth", "a=2").split()[-1]
        feed(q, 5)
        assert (q.estimate().count, is_marked(q.estimate())) == (40, True)
        command(daemon, "retract", "--stream", "mixed", "--run", run)
        assert not is_marked(wait_for(lambda: (x := q.estimate()).count == 10 and x))


def test_a_real_instrument_never_moves_from_where_a_simulated_one_stood(daemon):
    with Instrument("ramp", daemon.url) as q:
        q.tell({"x": 0.1}, 0.2)
        command(daemon, "reset", "--stream", "ramp")
        assert "use `nextshot reset`" in simulate(daemon, "ramp")
        assert q.estimate().count == 30
        assert "`nextshot reset`" in q.ask(wait_if_paused=False).reason
        command(daemon, "reset", "--stream", "ramp")
        assert q.ask().settings["x"] <= 0.15 + 1e-9


def test_a_simulated_result_is_no_prior_for_real_readings(daemon):
    simulate(daemon, "coarse", "--truth", "a=4")
    with Instrument("fine", daemon.url) as fine:
        fine.ask()
        assert is_marked(fine.estimate())
    simulate(daemon, "fine")
    with Device(daemon.url, ["fine", "coarse"]) as device:
        device.tell("fine", {"x": 1.0}, 2.0)
        wait_for(lambda: device.standings()["fine"].awaited, "it to wait for a real prior")
        for noise in NOISE:
            if found := device.ask(wait=0.1):
                stream, design = found
                device.tell(stream, design.settings, 2 * design.settings["x"] + 0.1 * noise)
            if device.standings()["fine"].stop:
                break
        estimate = device.estimate("fine")
    assert (estimate.count, is_marked(estimate)) == (10, False)
    assert slope_in(estimate).mean == pytest.approx(2, abs=0.15)


def test_an_estimator_that_is_told_a_real_reading_forgets_the_simulated_ones():
    found = Estimator.from_dict(table("c", {"c": {"normal": [0, 30]}}))
    found.absorb(Measurement(run="nextshot-simulated-1", value=9.0))
    found = Estimator.restore(found.config, found.snapshot())
    assert found.ask().simulated
    found.tell({}, 1.0)
    assert (found.count, is_marked(found.estimate())) == (1, False)
    assert written(found, "c").mean == pytest.approx(1, abs=0.1)
