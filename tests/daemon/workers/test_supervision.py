"""Models that take their process down, against a real daemon."""

import json
import signal
import subprocess
import sys

import psutil
import pytest

from nextshot.adapters.instrument import Instrument, MeasurementError
from support.daemons import NEXTSHOT, Daemon, clean_environment
from support.peers import LEVEL, Peer
from support.waiting import wait_for

TRAP = 0.123456
MODEL = f"""
import ctypes, pathlib, re
import numpy as np

def line(x, a):
    if np.any(np.asarray(x) == {TRAP}) or pathlib.Path(__file__).with_name("broken").exists():
        DEED
    return a * x
"""
CRASH = "ctypes.string_at(0)"
FREEZE = "re.match('(a*)*b', 'a' * 99)"  # which holds the interpreter lock
SWELL = "hoard = np.ones(2**26); re.match('(a*)*b', 'a' * 99)"
BAD = """
[streams.bad]
noise = "gaussian"
sigma = 0.1
seed = 1
settings.x = { min = 0.0, max = 1.0 }
models.m = { function = "trapped:line", parameters.a = { uniform = [0.0, 5.0] } }
"""


def daemon_for(folder, deed, workers=""):
    (folder / "trapped.py").write_text(MODEL.replace("DEED", deed))
    return Daemon(folder, f"[workers]\ncount = 1\n{workers}\n{BAD}{LEVEL}")


def nextshot(*words):
    return subprocess.run(
        [*NEXTSHOT, *words], capture_output=True, text=True, check=True, env=clean_environment()
    )


@pytest.mark.parametrize(
    ("deed", "limit", "cause"),
    [
        (FREEZE, "timeout = 3", "timeout = 3 s"),
        (SWELL, "memory_mb = 400", "memory_mb = 400"),
    ],
    ids=["hangs", "swells"],
)
def test_a_measurement_that_costs_two_workers_is_left_out_by_name(tmp_path, deed, limit, cause):
    with daemon_for(tmp_path, deed, limit) as daemon, Peer(daemon.port, "bad") as peer:
        peer.send(1, 2.0, settings={"x": 1})
        peer.publish({"run": "r1", "seq": 2, "value": 0.2, "settings": {"x": TRAP}})
        assert daemon.get("/healthz")[0] == 200
        (rejection,) = wait_for(lambda: peer.messages("rejected"))
        assert (rejection["run"], rejection["seq"]) == ("r1", 2)
        assert cause in rejection["reason"]
        assert peer.send(3, 2.0, settings={"x": 1})["count"] == 2
        assert daemon.metric("nextshot_workers_lost_total") == 2


def test_a_crash_costs_one_measurement_live_after_a_restart_and_in_a_replay(tmp_path):
    with daemon_for(tmp_path, CRASH) as daemon:
        with Instrument("bad", daemon.url) as bad, Instrument("level", daemon.url) as good:
            good.tell({}, 1.0)
            bad.tell({"x": 1}, 2.0)
            with pytest.raises(MeasurementError, match="two workers over it; the second crashed"):
                bad.tell({"x": TRAP}, 0.2)
            bad.tell({"x": 0.5}, 1.1)
            good.tell({}, 1.0)
            live = bad.estimate()
            assert (live.count, good.estimate().count) == (2, 2)
        assert daemon.stop() == 0
        daemon.start()
        assert daemon.metric("nextshot_workers_lost_total") == 0
        assert daemon.metric("nextshot_skipped_measurements", stream="bad") == 1
    config, export = (daemon.config_path, "--stream", "bad"), tmp_path / "export.csv"
    nextshot("export", *config, "-o", export)
    replayed = nextshot("replay", *config, export, "--json")
    assert json.loads(replayed.stdout) == live.model_dump(mode="json", exclude_none=True)
    assert "1 row that the daemon left out" in replayed.stderr
    with daemon_for(tmp_path, "pass") as mended, Instrument("bad", mended.url) as bad:
        assert bad.estimate().count == 3


def test_a_neighbour_moves_away_from_a_frozen_worker(tmp_path):
    with daemon_for(tmp_path, FREEZE) as daemon, Peer(daemon.port) as peer:
        peer.send(1, 1.0)
        peer.latest("level/standing", lambda found: found["count"] == 1)  # so that it is at rest
        peer.publish({"value": 0.2, "settings": {"x": TRAP}}, topic="nextshot/bad/measurement")
        wait_for(lambda: daemon.metric("nextshot_backlog", stream="bad") == 1)
        assert [peer.send(seq, 1.0)["count"] for seq in (2, 3)] == [2, 3]
        assert daemon.metric("nextshot_workers_lost_total") == 0
        children = daemon.children("worker")
        assert (len(children), daemon.stop()) == (2, 0)
        assert not any(map(psutil.Process.is_running, children))


def test_a_model_that_crashes_whatever_it_is_given_fails_alone_until_it_is_well(tmp_path):
    with daemon_for(tmp_path, CRASH) as daemon, Peer(daemon.port) as peer:
        (tmp_path / "broken").touch()
        daemon.children("worker")[0].kill()
        peer.latest("status", lambda status: status["streams"]["bad"] == "failed")
        assert "bad: its worker crashed" in daemon.get("/readyz")[1]
        assert peer.send(1, 1.0)["count"] == 1
        (tmp_path / "broken").unlink()
        wait_for(daemon.is_ready)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_a_stopped_broker_and_worker_are_replaced_and_no_child_outlives_the_daemon(tmp_path):
    with Daemon(tmp_path, "[workers]\ntimeout = 2\n" + LEVEL) as daemon, Peer(daemon.port) as peer:
        peer.send(1, 1.0)
        for kind in ("broker", "worker"):
            daemon.children(kind)[0].send_signal(signal.SIGSTOP)
        assert peer.send(2, 1.0)["count"] == 2
        assert daemon.events("embedded broker restarted")
        children = daemon.children()
    wait_for(lambda: not any(map(is_alive, children)))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
