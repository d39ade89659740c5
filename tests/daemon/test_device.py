"""One instrument for many streams: the client, `status`, the example and the tutorial."""

import json
import runpy

import pytest

from nextshot.adapters.instrument import ConfigError, Device, MeasurementError, NoAnswerError
from support.daemons import Daemon
from support.manual import ROOT, blocks
from support.services import NOISE, command, slope
from support.waiting import wait_for

STREAMS = (
    slope("fine", "stop.sd.a = 0.03", '{ from = "coarse.a", widen = 3.0 }')
    + slope("coarse", "stop.sd.a = 0.05")
    + slope("drifting", "stop.sd.a = 0.1", "{ uniform = [0.0, 5.0], drift = 0.05 }")
)


def test_the_neediest_is_served_until_all_are_done_and_drift_brings_one_back(tmp_path):
    with Daemon(tmp_path, STREAMS) as daemon, Device(daemon.url) as device:
        wait_for(lambda: list(device.needs()) == ["coarse", "drifting"], "the standings")
        assert "paused, for coarse" in command(daemon, "status")
        served, done = [], set()
        while len(done) < 3:
            if found := device.ask(wait=0.1):
                stream, design = found
                value = 2 * design.settings["x"] + 0.1 * NOISE[served.count(stream)]
                device.tell(stream, design.settings, value)
                served.append(stream)
            done |= {name for name, each in device.standings().items() if each.stop}
        assert served[0] == "coarse"
        assert "coarse" not in served[served.index("fine") :]
        stream, design = device.ask()
        assert (stream, design.stop) == ("drifting", None)

        with pytest.raises(ConfigError, match="did you mean 'coarse'"):
            device.tell("corse", {"x": 1.0}, 1.0)
        with pytest.raises(MeasurementError):
            device.tell("coarse", {"x": 7.0}, 1.0)
        table = wait_for(lambda: "rejected" in (text := command(daemon, "status")) and text)
        rows = [line.split() for line in table.splitlines()[2:5]]
        assert [row[:2] for row in rows] == [
            ["coarse", "done"],
            ["fine", "done"],
            ["drifting", "due"],
        ]
        assert "coarse: A measurement was rejected: settings.x" in table
        found = json.loads(command(daemon, "status", "--json"))
        assert found["drifting"]["need"] > 1
        assert found["fine"]["quantities"]["a"]["sd"] <= 0.03

        with Device(daemon.url, ["fine"]) as narrow:
            assert narrow.ask(wait=0.2) is None
        with pytest.raises(NoAnswerError, match="did you mean 'fine'"):
            Device(daemon.url, ["fin"], timeout=1).__enter__()
    with pytest.raises(SystemExit, match="no daemon"):
        command(daemon, "status", "--timeout", 1)


def test_the_example_calibrates_five_qubits_and_keeps_them_locked(tmp_path, capsys):
    example = runpy.run_path(str(ROOT / "examples" / "device.py"))
    text = (ROOT / "examples" / "device.toml").read_text(encoding="utf-8")
    text = text.replace("shots = 5", "shots = 100")
    qubits = example["make_qubits"](0)
    with Daemon(tmp_path, text) as daemon, Device(daemon.url) as device:
        example["serve"](device, qubits, 2)
        example["report"](device, qubits)
        for name, qubit in qubits.items():
            f = device.estimate(f"{name}_ramsey").models["fringe"].parameters["f"]
            assert abs(f.mean - qubit.f) < 5 * f.sd < 20e3
    assert "q4: f = " in capsys.readouterr().out


def test_the_tutorial_ends_with_a_calibrated_device(tmp_path):
    first, whole = blocks("tutorial.md", "toml")
    (script,) = blocks("tutorial.md", "python")
    with Daemon(tmp_path, first) as daemon:
        text = command(
            daemon, "simulate", "--trials", 2, "--measurements", 20, "--plot", tmp_path / "gain.svg"
        )
        assert "Each trial draws a true system" in text
        assert b"<svg" in (tmp_path / "gain.svg").read_bytes()
        daemon.configure(whole)
        assert "Removed: line" in command(daemon, "reload")
        scope = {}
        exec(script.replace("mqtt://127.0.0.1:1883", daemon.url), scope)
        found = json.loads(command(daemon, "status", "--json"))
    for qubit, truth in scope["TRUTH"].items():
        f = found[f"{qubit}_ramsey"]["quantities"]["f"]
        assert abs(f["mean"] - truth) < 5 * f["sd"] <= 10e3
