"""Snapshots that each release wrote, of every kind of belief, open as the posterior they held."""

import json
import zipfile
from pathlib import Path

import pytest

from nextshot.algorithms import Estimator
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.snapshots.encoding import VERSION
from support.streams import sds_off

FOLDER = Path(__file__).parent / "stored"
FOLLOWED = {"guided", "jumps"}  # What the config says is not what was believed.
CASES = [
    (path.name, Path(name).stem)
    for path in sorted(FOLDER.iterdir())
    for name in zipfile.Path(path).root.namelist()
    if name.endswith(".json")
]


def restored(archive, name):
    folder = zipfile.Path(FOLDER / archive)
    facts = json.loads((folder / f"{name}.json").read_bytes())
    config = StreamConfig.model_validate(facts["stream"])
    return Estimator.restore(config, (folder / f"{name}.snapshot").read_bytes()), facts


def test_every_format_has_stored_snapshots():
    assert {archive for archive, _ in CASES} == {f"format-{n + 1}.zip" for n in range(VERSION)}


@pytest.mark.parametrize(("archive", "name"), CASES)
def test_a_stored_snapshot_holds_the_same_posterior(archive, name):
    found, facts = restored(archive, name)
    now, then = found.estimate().model_dump(), facts["estimate"]
    assert (now["count"], now["best_model"]) == (then["count"], then["best_model"])
    assert now["health"]["restarts"] == then["health"]["restarts"] == (name == "restarted")
    # A hopeless model's posterior hangs on which readings it takes for junk.
    for model, before in ((k, v) for k, v in then["models"].items() if v["probability"] > 1e-12):
        after = now["models"][model]
        assert after["log_evidence"] == pytest.approx(before["log_evidence"], abs=0.5)
        for kind in ("parameters", "drift"):
            assert after[kind].keys() == before[kind].keys()
            for quantity, summary in before[kind].items():
                assert_the_same(after[kind][quantity], summary, name in FOLLOWED)


def assert_the_same(after, before, is_followed):
    """The posterior as written is kept. The hypotheses are weighed anew, so they may differ."""
    if is_followed:
        assert after["mean"] == pytest.approx(before["mean"], abs=0.5 * before["sd"])
        assert after["sd"] == pytest.approx(before["sd"], rel=0.4)
    else:
        after, before = (each.get("as_written") or each for each in (after, before))
        assert after["mean"] == pytest.approx(before["mean"], abs=0.25 * before["sd"])
        assert after["sd"] == pytest.approx(before["sd"], rel=0.2)


@pytest.mark.parametrize(("archive", "name"), CASES)
def test_a_stored_snapshot_goes_on_learning(archive, name):
    found, facts = restored(archive, name)
    before, stream = found.estimate(), facts["stream"]
    for quantity, rate in before.models["m"].drift.items():  # or the simulation would draw another
        stream["models"]["m"]["parameters"][quantity]["drift"] = rate.mean
    system = SimulatedSystem(StreamConfig.model_validate(stream), seed=2, truth=facts["truth"])
    for _ in range(40):
        found.absorb(system.measure(found.ask().settings).model_copy(update={"time": None}))
    found = Estimator.restore(found.config, found.snapshot())
    assert found.count == before.count + 40
    assert found.estimate().health.restarts == before.health.restarts
    assert all(sds_off(found, quantity, truth) < 4 for quantity, truth in system.truth.items())
