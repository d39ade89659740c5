"""`nextshot run` as a process: kills, signals, a failing disk, and the commands beside it."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import time
import tomllib

import pytest

from nextshot.algorithms import Estimator
from support.brokers import Mosquitto
from support.daemons import NEXTSHOT, Daemon, clean_environment
from support.peers import LEVEL, Peer
from support.services import serving, write_config
from support.waiting import PATIENCE, wait_for

SEEDED = LEVEL.replace("sigma = 1.0", "sigma = 1.0\nseed = 11")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses /proc or prlimit")


def nextshot(*arguments, **variables):
    environment = clean_environment(**variables)
    return subprocess.run([*NEXTSHOT, *arguments], capture_output=True, text=True, env=environment)


def kill_child(daemon, kind):
    os.kill(wait_for(lambda: daemon.children(kind))[0].pid, signal.SIGKILL)


@pytest.mark.parametrize("kind", ["mosquitto", pytest.param("embedded", marks=linux_only)])
def test_kills_of_the_daemon_its_worker_and_the_broker_change_nothing(tmp_path, kind):
    chance = random.Random(kind)
    values = [chance.gauss(3, 1) for _ in range(60)]
    calm = Estimator.from_dict(tomllib.loads(SEEDED)["streams"]["level"])
    for value in values:
        calm.tell({}, value)
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path)) if kind == "mosquitto" else None
        daemon = stack.enter_context(Daemon(tmp_path, SEEDED, broker and broker.url))
        peer = stack.enter_context(Peer(daemon.port))

        def restart(victim):
            time.sleep(chance.uniform(0, 0.002))
            if victim is None:
                kill_child(daemon, "broker")
            elif victim == "worker":
                kill_child(daemon, "worker")
            else:
                victim.kill()
                victim.start()

        victims = dict(
            zip(chance.sample(range(60), 5), [daemon, broker] * 2 + ["worker"], strict=True)
        )
        for seq, value in enumerate(values):
            fault = (lambda seq=seq: restart(victims[seq])) if seq in victims else None
            assert peer.send(seq, value, after_first_try=fault)["count"] == seq + 1
        assert peer.estimate(60) == calm.estimate().model_dump()


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGKILL"])
def test_the_status_says_when_the_retained_design_is_stale(tmp_path, name):
    with (
        Mosquitto(tmp_path) as broker,
        Daemon(tmp_path, LEVEL, broker.url) as daemon,
        Peer(broker.port) as peer,
    ):
        peer.latest("status", lambda status: status["streams"] == {"level": "ready"})
        peer.send(1, 1.0)
        daemon.process.send_signal(getattr(signal, name))
        code = daemon.process.wait(PATIENCE)
        peer.latest("status", lambda status: not status["online"])
        if name != "SIGKILL":
            assert (code, len(daemon.events("stopped"))) == (0, 1)
            assert "Traceback" not in daemon.output
            assert peer.messages("estimate")[-1]["count"] == 1


@linux_only
def test_a_full_disk_acknowledges_nothing_and_is_recovered_from(tmp_path):
    import resource

    with Daemon(tmp_path, LEVEL) as daemon, Peer(daemon.port) as peer:
        peer.send(1, 1.0)
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
        peer.publish({"run": "r1", "seq": 2, "value": 2.0})
        peer.publish({"value": 3.0})
        wait_for(lambda: daemon.metric("nextshot_backlog") == 2 and not daemon.is_ready())
        assert "journal" in daemon.get("/readyz")[1]
        assert daemon.metric("nextshot_journal_failing") == 1
        assert daemon.get("/healthz")[0] == 200
        assert peer.messages("design")[-1]["ack"]["seq"] == 1
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        assert peer.latest("level/design", lambda found: found["count"] == 3)["ack"]["seq"] == 2
        wait_for(daemon.is_ready)


@linux_only
def test_a_disk_that_is_full_at_the_start_is_waited_for(tmp_path):
    import resource

    with Daemon(tmp_path, LEVEL, wait=False) as daemon:
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
        assert str(daemon.state) in wait_for(lambda: daemon.get("/readyz"))[1]
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        wait_for(daemon.is_ready)


def test_pause_resume_and_reset_are_journalled(tmp_path):
    config = tmp_path / "lab.toml"
    with Mosquitto(tmp_path) as broker, Peer(broker.port) as peer:
        with serving(tmp_path, LEVEL, broker.url):
            assert "level: paused" in nextshot("pause", config).stdout
            assert peer.send(1, 1.0)["paused"] is True
        with serving(tmp_path, LEVEL, broker.url):
            assert peer.send(2, 1.0)["paused"] is True
            assert nextshot("resume", config).returncode == 0
            assert nextshot("reset", config, "--stream", "level").returncode == 0
            assert "command" in peer.rejection(b"halt", "command")["reason"]
            design = peer.send(3, 1.0)
            assert (design["count"], "paused" in design) == (1, False)
        unheard = nextshot("reset", config, "--timeout", "0.3")
        assert (unheard.returncode, "no daemon acknowledged" in unheard.stderr) == (1, True)
        with serving(tmp_path, LEVEL, broker.url):
            assert peer.send(4, 1.0)["count"] == 2


def test_check_describes_a_good_config_and_touches_nothing(tmp_path):
    result = nextshot("check", write_config(tmp_path, LEVEL), "--shards", "1")
    assert "stream level: gaussian noise; models flat; shard 1/1" in result.stdout
    assert (result.returncode, [each.name for each in tmp_path.iterdir()]) == (0, ["lab.toml"])


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_bad_config_gets_one_line_and_exit_code_2(tmp_path, command):
    result = nextshot(command, write_config(tmp_path, LEVEL.replace("sigma", "sigam")))
    assert result.returncode == 2
    assert result.stderr == "nextshot: streams.level: unknown key 'sigam'; did you mean 'sigma'?\n"


def test_a_slip_is_logged_at_the_start(tmp_path):
    slip = """
    [streams.q]
    noise = "binomial"
    models.m = { formula = "p", parameters.p.uniform = [30, 50] }
    """
    with Daemon(tmp_path, slip) as daemon:
        [notice] = daemon.events("check the config")
    assert "is a prior in percent" in notice["reason"]
