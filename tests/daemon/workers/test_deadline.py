import tomllib
from itertools import pairwise

import pytest

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms import Estimator
from support.peers import Peer
from support.services import metric, serving

MODEL = """
import pathlib, time
def line(x, a):
    while pathlib.Path(__file__).with_name("held").exists():
        time.sleep(0.01)
    return a * x
"""
STREAM = """
[streams.slow]
noise = "gaussian"
sigma = 0.1
seed = 1
deadline = 0.01
stop.measurements = 20
allowed = ["abs(x - previous(x)) <= 0.2", "x <= 0.9"]
settings.x = { min = 0.0, max = 1.0 }
models.m = { function = "held_model:line", parameters.a = { uniform = [0.0, 5.0] } }
"""


@pytest.fixture
def service(tmp_path, monkeypatch):
    (tmp_path / "held_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    with serving(tmp_path, STREAM) as running:
        yield running


def test_a_held_model_keeps_nobody_waiting_and_ends_with_the_same_belief(service, tmp_path):
    unhurried, places = Estimator.from_dict(tomllib.loads(STREAM)["streams"]["slow"]), []
    with Instrument("slow", service.broker) as instrument:
        (tmp_path / "held").touch()
        for design in instrument:
            assert (design.count, design.pending or 0) == (0, len(places))
            places.append(design.settings["x"])
            instrument.tell(design.settings, 2 * places[-1])
        (tmp_path / "held").unlink()
        for x in places:
            unhurried.tell({"x": x}, 2 * x)
        assert instrument.estimate() == unhurried.estimate()
    assert len(places) == metric(service, "stand_ins_total") == 20
    assert len(set(places)) > 12
    assert max(places) <= 0.9
    assert all(abs(b - a) <= 0.2 + 1e-9 for a, b in pairwise(places))


def test_a_pause_holds_before_the_model_has_come_to_it(service, tmp_path):
    with Peer(service.broker.port, "slow") as peer:
        (tmp_path / "held").touch()
        assert "paused" not in peer.send(1, 1.0, settings={"x": 0.5})
        peer.publish("pause", "command")
        assert peer.send(2, 1.0, settings={"x": 0.5})["paused"] is True
        (tmp_path / "held").unlink()
        assert peer.latest("slow/design", lambda found: found["count"] == 2)["paused"] is True
