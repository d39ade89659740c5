"""Several files as the sweeps of one fit."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

from nextshot import fit
from nextshot.algorithms import InputError
from support.recordings import nextshot, replayed

CONFIG = """
[streams.decays]
noise = "gaussian"
sigma = 0.01
settings = { t = { min = 0, max = 50 }, sweep = { values = VALUES } }
models.m.formula = "a*exp(-t/T1)"
models.m.parameters = { T1 = { loguniform = [1, 100] }, a = { uniform = [0, 4], per = "sweep" } }
"""
T = np.linspace(0, 50, 11)
HEIGHTS = {"cold": 1.0, "mild": 2.0, "warm": 3.0}


def write(name, height):
    np.savetxt(name, np.c_[T, height * np.exp(-T / 20)], delimiter=",", header="t,value")
    return name


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab.toml").write_text(CONFIG.replace("VALUES", str(list(HEIGHTS))))
    for number, (name, height) in enumerate(HEIGHTS.items(), 9):
        write(f"{name}.csv", height)
        write(f"run{number}.csv", height)


@pytest.mark.parametrize(
    "data",
    [
        ["warm.csv", "cold.csv", "mild.csv"],
        ["run9.csv", "run10.csv", "run11.csv"],
        {"warm": "run11.csv", "cold": "run9.csv", "mild": Path("run10.csv")},
        [{"t": T, "value": height * np.exp(-T / 20)} for height in HEIGHTS.values()],
    ],
)
def test_each_file_is_one_sweep(data):
    result = fit("lab.toml", data)
    found = {name: result.parameters[f"a[{name}]"].mean for name in HEIGHTS}
    assert found == pytest.approx(HEIGHTS, abs=0.005)
    assert result.data["value"][result.data["sweep"] == "mild"][0] == 2


def test_a_replay_says_how_it_paired_the_files_and_draws_a_curve_for_each(capsys):
    Path("lab.toml").write_text(CONFIG.replace("VALUES", "[0.1, 0.2, 4]"))
    words = ["lab.toml", "run9.csv", "run10.csv", "run11.csv", "--per", "sweep"]
    assert "run10.csv is taken as sweep = 0.2" in nextshot(capsys, "replay", *words)[2]
    found = replayed(capsys, *words, "--plot", "fit.svg")["models"]["m"]["parameters"]
    assert found["a[4]"]["mean"] == pytest.approx(3, abs=0.005)
    assert "<!-- 0.2 -->" in Path("fit.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("data", "per", "message"),
    [
        (["run9.csv", "run10.csv"], None, "2 sweeps, but sweep has 3 values"),
        (["run10.csv", "run11.csv", "run9.csv"], None, "run9 comes after run11"),
        (["warm.csv", "run10.csv", "cold.csv"], None, "warm is in the place of sweep = cold"),
        ({"wram": "warm.csv"}, None, "did you mean 'warm'"),
        (["cold.csv", "run10.csv", "absent.csv"], None, "sweep = warm: .*absent.csv"),
        (["cold.csv"], "t", "needs a list of values"),
        (["cold.csv"], "sweeps", "did you mean 'sweep'"),
        ("cold.csv", "sweep", "a list of files"),
    ],
)
def test_files_that_cannot_be_paired_with_the_values_are_refused(data, per, message):
    with pytest.raises(InputError, match=message):
        fit("lab.toml", data, per=per)


def test_what_is_skipped_is_put_down_to_its_sweep():
    with Path("mild.csv").open("a") as file:
        file.write("5,nan\n")
    notes = fit("lab.toml", ["cold.csv", "mild.csv", "warm.csv"]).notes
    assert notes[0].startswith("sweep = mild: skipped 1 row")


def test_a_slow_function_is_counted_over_all_the_files_and_the_final_estimate(monkeypatch):
    events = []

    @contextlib.contextmanager
    def counting():
        events.append("start")
        yield
        events.append("end")

    def line(x, a):
        events.append("call")
        return float(a) * x

    monkeypatch.setattr("nextshot.daemon.offline.sweep_files.showing_calls", counting)
    monkeypatch.setattr("nextshot.daemon.offline.playback.showing_calls", counting)
    config = {
        "noise": "gaussian",
        "sigma": 0.1,
        "settings": {"x": {"min": 0, "max": 1}, "s": {"values": ["one", "two"]}},
        "models": {"m": {"function": line, "parameters": {"a": {"uniform": [0, 5], "per": "s"}}}},
    }
    fit(config, [{"x": [0.5, 1.0], "value": [1.0, 2.0]}] * 2)
    assert events.count("start") == 1
    after = len(events) - events.index("end")
    assert after < 0.1 * (len(events) - events.index("start"))
