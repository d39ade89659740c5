import json
import signal
from types import SimpleNamespace

import pytest

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms import ConfigError
from support.daemons import Daemon
from support.peers import Peer
from support.services import command, feed, replayed, slope, slope_in
from support.waiting import wait_for

OWN = 'function = "own:line"'
GATED = """
import pathlib, time
import numpy as np
def line(x, a):
    while np.any(np.asarray(x) == 0.123456) and pathlib.Path(__file__).with_name("shut").exists():
        time.sleep(0.01)
    return a * x
"""


def kinds(daemon, stream):
    return [each["kind"] for each in json.loads(daemon.get(f"/api/streams/{stream}")[1])["marks"]]


def test_streams_are_added_changed_and_removed_and_no_other_is_touched(tmp_path):
    with (
        Daemon(tmp_path, slope("same") + slope("changed") + slope("gone")) as daemon,
        Peer(daemon.port, "gone") as peer,
        Instrument("same", daemon.url) as same,
        Instrument("changed", daemon.url) as changed,
    ):
        feed(same, 10)
        feed(changed, 10)
        peer.send(1, 2.0, settings={"x": 1.0})
        before, untouched = slope_in(changed.estimate()), same.estimate()
        designs = len(peer.heard["same/design"])
        source = 'source.topic = "lab/new"\nsource.fields = { x = "x", value = "y" }'
        flatter = slope("changed", "seed = 7", model='formula = "a*x/2"').replace("5.0", "9.0")
        daemon.configure("[workers]\ncount = 1\n" + slope("same") + flatter + slope("new", source))
        assert command(daemon, "reload").splitlines() == [
            "Added: new",
            "Changed: changed",
            "Removed: gone",
            "The change to [workers] needs a restart.",
        ]
        after = changed.estimate()
        plain = [(x.as_written or x).sd for x in (before, slope_in(after))]
        assert plain[1] == pytest.approx(2 * plain[0], rel=0.02)
        assert replayed(daemon, "changed") == after
        assert (len(peer.heard["same/design"]), same.estimate()) == (designs, untouched)
        assert (kinds(daemon, "same"), kinds(daemon, "changed")) == (["start"], ["start", "reload"])
        peer.publish({"x": 1.0, "y": 2.0}, topic="lab/new")
        peer.latest("new/estimate", lambda found: found["count"] == 1)
        assert peer.latest("gone/design")["reason"] == "it was removed from the config"
        assert 'stream="gone"' not in daemon.get("/metrics")[1]
        assert daemon.get("/api/streams/gone")[0] == 404
        assert daemon.is_ready()

        daemon.configure(slope("same") + slope("gone"))
        if hasattr(signal, "SIGHUP"):
            for process in (daemon.process, *daemon.children("worker"), *daemon.children("broker")):
                process.send_signal(signal.SIGHUP)
        else:
            command(daemon, "reload")
        assert peer.send(2, 2.0, settings={"x": 1.0})["count"] == 2
        assert daemon.events("worker lost") + daemon.events("embedded broker restarted") == []


def test_a_bad_config_is_refused_and_the_old_one_goes_on(tmp_path):
    (tmp_path / "own.py").write_text("import os\ndef line(x, a):\n    os._exit(9)\n")
    with Daemon(tmp_path, slope("q")) as daemon, Instrument("q", daemon.url) as q:
        for streams, message in [
            (slope("q") + "[streams", "not valid TOML"),
            (slope("fine") + slope("q", model='formula = "a*y"'), "streams.q.*'y'.*the old config"),
            (slope("q", model=OWN), "the Python code of q ended the process that tried it"),
        ]:
            daemon.configure(streams)
            with pytest.raises(ConfigError, match=message):
                command(daemon, "reload")
            feed(q, 2)
        assert q.estimate().count == 6
        assert not (daemon.state / "fine.sqlite").exists()

        daemon.configure(slope("q", keys="shotz = 3"))
        assert command(daemon, "pause").startswith("q: paused")
        assert json.loads(command(daemon, "status", "--json"))["q"]["count"] == 6

        daemon.configure(slope("q"))
        other = SimpleNamespace(config_path=tmp_path / "copy.toml")
        other.config_path.write_text(daemon.config_path.read_text() + slope("r"))
        with pytest.raises(ConfigError, match=r"runs .*lab\.toml, which differs from .*copy\.toml"):
            command(other, "reload")
        assert command(daemon, "reload") == "No stream has changed.\n"


def test_an_edited_module_is_imported_afresh(tmp_path):
    with Daemon(tmp_path, slope("q")) as daemon, Instrument("q", daemon.url) as q:
        feed(q, 20)
        daemon.configure(slope("q", model=OWN))
        (tmp_path / "own.py").write_text("def lien(x, a):\n    return a * x\n")
        with pytest.raises(ConfigError, match="no attribute 'line'"):
            command(daemon, "reload")
        for factor in (1, 2):
            (tmp_path / "own.py").write_text(f"def line(x, a):\n    return {factor} * a * x\n")
            assert "Changed: q" in command(daemon, "reload")
            wait_for(
                lambda x=2 / factor: abs(slope_in(q.estimate()).mean - x) < 0.1, "the new code"
            )
        (tmp_path / "own.py").write_text("this is half written")
        for worker in daemon.children("worker"):
            worker.kill()
        q.tell({"x": 1.0}, 2.0)
        assert slope_in(q.estimate()).mean == pytest.approx(1, abs=0.1)


HELPED = {
    "own.py": "def line(x, a):\n    from lab import gains\n    return gains.GAIN * a * x\n",
    "lab/gains.py": "from .table import TABLE\nGAIN = 1 * TABLE\n",
    "lab/table.py": (
        "import pathlib, numpy\n"
        "TABLE = numpy.loadtxt(pathlib.Path(__file__).with_name('table.txt'))\n"
    ),
    "lab/table.txt": "1\n",
}


def test_an_edit_of_a_helper_or_of_the_file_that_it_loads_is_noticed(tmp_path):
    (tmp_path / "lab").mkdir()
    for name, text in HELPED.items():
        (tmp_path / name).write_text(text)
    streams = slope("q", model=OWN) + slope("r", model=OWN) + slope("plain")
    with Daemon(tmp_path, streams) as daemon, Instrument("q", daemon.url) as q:
        feed(q, 20)
        assert command(daemon, "reload") == "No stream has changed.\n"
        (tmp_path / "lab/gains.py").write_text(HELPED["lab/gains.py"].replace("1 *", "2 *"))
        assert "Changed: q, r\n" in command(daemon, "reload")
        wait_for(lambda: abs(slope_in(q.estimate()).mean - 1) < 0.1, "the new helper")

        (tmp_path / "lab/gains.py").write_text("this is half written")
        for worker in daemon.children("worker"):
            worker.kill()
        q.tell({"x": 1.0}, 2.0)
        assert slope_in(q.estimate()).mean == pytest.approx(1, abs=0.1)

        daemon.stop()
        (tmp_path / "lab/gains.py").write_text(HELPED["lab/gains.py"].replace("1 *", "2 *"))
        (tmp_path / "lab/table.txt").write_text("2\n")
        daemon.start()
        assert slope_in(q.estimate()).mean == pytest.approx(0.5, abs=0.05)
        assert daemon.events("config changed")[-1]["action"] == "rebuilding from the journal"


def test_a_change_upstream_that_breaks_a_chain_is_refused(tmp_path):
    giver, taker = slope("r", "stop.measurements = 5"), slope("q", prior='{ from = "r.a" }')
    with Daemon(tmp_path, giver + taker) as daemon:
        daemon.configure(
            giver.replace("a*x", "b*x").replace("parameters.a", "parameters.b") + taker
        )
        with pytest.raises(ConfigError, match="has no unknown 'a'"):
            command(daemon, "reload")


def test_a_changed_stream_takes_measurements_within_its_new_limits_while_it_rebuilds(tmp_path):
    (tmp_path / "own.py").write_text(GATED)
    streams = slope("q", "stop.measurements = 11", model=OWN)
    with Daemon(tmp_path, streams) as daemon, Instrument("q", daemon.url) as q:
        q.tell({"x": 0.123456}, 0.25)
        feed(q, 10)
        (tmp_path / "shut").touch()
        daemon.configure(slope("q", 'allowed = ["x <= 0.5"]', "{ uniform = [0.0, 4.0] }", OWN))
        assert "Not ready yet: q" in command(daemon, "reload")
        for told in range(5):
            design = q.ask()
            assert (design.count, design.pending or 0, design.stop) == (11, told, None)
            assert design.settings["x"] <= 0.5 + 1e-9
            q.tell(design.settings, 2 * design.settings["x"])
        assert "catching up" in command(daemon, "pause")
        (tmp_path / "shut").unlink()
        live = wait_for(lambda: (found := q.estimate()).count == 16 and found, "the rebuild")
        assert q.ask(wait_if_paused=False).paused
        assert slope_in(live).mean == pytest.approx(2, abs=0.15)
