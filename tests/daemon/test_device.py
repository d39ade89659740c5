"""One instrument for many streams: the client, `status`, the example and the tutorial."""

import json
import runpy
import threading

import psutil
import pytest

from nextshot.adapters.instrument import (
    ConfigError,
    Device,
    Instrument,
    MeasurementError,
    NoAnswerError,
)
from support.brokers import Mosquitto
from support.daemons import Daemon
from support.manual import ROOT, blocks
from support.services import NOISE, command, slope
from support.waiting import PATIENCE, wait_for

STREAMS = (
    slope("fine", "stop.sd.a = 0.03", '{ from = "coarse.a", widen = 3.0 }')
    + slope("coarse", "stop.sd.a = 0.05")
    + slope("drifting", "stop.sd.a = 0.1", "{ uniform = [0.0, 5.0], drift = 0.05 }")
)


def test_the_neediest_is_served_until_all_are_done_and_drift_brings_one_back(tmp_path):
    with Daemon(tmp_path, STREAMS) as daemon, Device(daemon.url) as device:
        wait_for(lambda: list(device.needs()) == ["coarse", "drifting"], "the standings")
        assert "paused, for coarse" in command(daemon, "status")
        with Device(daemon.url, ["fine"]) as downstream:
            downstream._timeout = 0.1
            assert downstream.ask(wait=0.3) is None  # Another instrument may finish `coarse`.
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
        assert [daemon.metric("nextshot_due", stream=x) for x in ("drifting", "fine")] == [1, 0]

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


def test_hundreds_of_streams_share_one_connection_and_one_thread(tmp_path):
    names = [f"q{index}" for index in range(200)]
    streams = "".join(slope(name, "stop.measurements = 1") for name in names)
    with Daemon(tmp_path, streams) as daemon:
        threads = threading.active_count()
        with Device(daemon.url) as device:
            served = []
            while len(served) < len(names):
                stream, design = device.ask()
                device.tell(stream, design.settings, 2 * design.settings["x"])
                served.append(stream)
            assert sorted(served) == sorted(names)
            assert device.estimate("q199").count == 1
            peers = [each.raddr for each in psutil.Process().net_connections()]
            assert peers.count(("127.0.0.1", daemon.port)) == 1
            assert threading.active_count() <= threads + 1


def test_a_wait_that_only_a_person_can_end_is_explained_and_times_out(
    tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("nextshot.adapters.instrument.device.QUIET_SECONDS", 0.1)
    drifting = slope("drifting", "stop.sd.a = 5.0", "{ uniform = [0.0, 5.0], drift = 1e-6 }")
    streams = slope("held") + slope("spent", "stop.measurements = 1") + drifting
    with Daemon(tmp_path, streams) as daemon, Device(daemon.url) as device:
        command(daemon, "pause", "--stream", "held")
        wait_for(lambda: "held" not in device.needs())
        for stream in ("spent", "drifting"):
            with Instrument(stream, daemon.url) as instrument:
                for design in instrument:
                    instrument.tell(
                        design.settings, 2 * design.settings["x"] + NOISE[design.count] / 10
                    )
        wait_for(lambda: device.ask(wait=0) or "'held' is paused" in caplog.text)

        device._timeout = 0.2
        assert device.ask(wait=0.5) is None  # Drift will bring work.
        command(daemon, "pause", "--stream", "drifting")
        with pytest.raises(NoAnswerError, match=r"in 0.2 s: 'held' is paused.*'drifting' is"):
            device.ask()
        command(daemon, "resume", "--stream", "held")
        wait_for(device.needs)
        assert device.ask()[0] == "held"


def test_a_device_rides_out_a_crash_and_blames_only_the_trace_that_is_too_large(tmp_path):
    with (
        Mosquitto(tmp_path, extra="max_packet_size 300000") as broker,
        Daemon(tmp_path, slope("fits") + slope("huge"), broker.url) as daemon,
        Device(daemon.url) as device,
    ):
        for stream in ("fits", "huge"):
            device.tell(stream, {"x": 1.0}, 2.0)
        daemon.kill()
        device._instrument("fits")._timeout = 0.1
        with pytest.raises(NoAnswerError, match="is kept"):
            device.tell("fits", {"x": 1.0}, [2.123456789] * 10_000)
        device._instrument("fits")._timeout = PATIENCE
        with pytest.raises(MeasurementError, match="max_packet_size"):
            device.tell("huge", {"x": 1.0}, [2.123456789] * 30_000)
        daemon.start()
        assert [device.estimate(stream).count for stream in ("fits", "huge")] == [2, 1]
