import contextlib
import json
import sqlite3
import time
from datetime import datetime

import pytest

from nextshot.adapters.instrument import Instrument
from nextshot.adapters.journal.repair import repair
from nextshot.algorithms import InputError
from nextshot.daemon.offline import load
from support.daemons import Daemon
from support.peers import LEVEL, Peer
from support.services import command, feed, replayed, slope, slope_in
from support.waiting import wait_for

WALK = LEVEL.replace("10.0] }", "10.0], drift = 1.0 }").replace("sigma", "interval = 1.0\nsigma")


def settled(instrument, count):
    return wait_for(lambda: (x := instrument.estimate()).count == count and x, f"{count} readings")


def version(daemon, stream):
    with contextlib.closing(sqlite3.connect(daemon.state / f"{stream}.sqlite")) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_a_span_is_left_out_everywhere_and_can_be_brought_back(tmp_path):
    with Daemon(tmp_path, slope("q")) as daemon, Instrument("q", daemon.url) as q:
        feed(q, 30)
        before, since = q.estimate(), datetime.now().isoformat()
        feed(q, 10, truth=2.2)
        whole, middle = q.estimate(), time.time()
        feed(q, 10, truth=2.2)
        spoilt = q.estimate()

        assert "retracted" in command(daemon, "retract", "--since", since)
        assert settled(q, 30) == before
        command(daemon, "retract", "--undo")
        assert settled(q, 50) == spoilt
        command(daemon, "retract", "--since", since)
        command(daemon, "retract", "--undo", "--until", middle)
        assert settled(q, 40) == whole

        feed(q, 5)  # these come after the retraction, though it had no end
        live = settled(q, 45)
        assert replayed(daemon, "q") == replayed(daemon, "q", "csv") == live
        lines = map(json.loads, (tmp_path / "export.jsonl").read_text().splitlines())
        assert sum("value" in each for each in lines) == 55
        shown = json.loads(daemon.get("/api/streams/q")[1])
        assert [start for start, _ in shown["retracted"]] == [middle]

        daemon.stop()
        command(daemon, "export", "--save", tmp_path / "saved")
        assert load(tmp_path / "saved").estimate() == live
        assert repair(daemon.state / "q.sqlite").measurements == 55
        assert version(daemon, "q") == 3
        daemon.start()
        assert settled(q, 45) == live


def test_a_run_is_left_out_and_its_time_still_passes(tmp_path):
    with Daemon(tmp_path, WALK) as daemon, Peer(daemon.port) as peer:
        peer.send(1, 0.0, run="good")
        for seq in range(8):
            peer.send(seq, 0.0, run="unplugged")
        peer.send(2, 0.0, run="good")
        command(daemon, "retract", "--run", "unplugged")
        rows = [line.split() for line in command(daemon, "retract", "--list").splitlines()[3:]]
        assert [[row[0], *row[-2:]] for row in rows] == [
            ["good", "2", "0"],
            ["unplugged", "8", "8"],
        ]
        forecast = 1 / (1 + 1 / 100) + 9
        sd = peer.estimate(2)["models"]["flat"]["parameters"]["m"]["sd"]
        assert sd == pytest.approx((1 / forecast + 1) ** -0.5, rel=0.1)  # sampled, to 2.5%

        for arguments, message in [
            (["--run", "unplugged"], "nothing to retract"),
            (["--since", time.time() + 100], "nothing to retract"),
            (["--undo", "--run", "good"], "nothing to undo"),
            (["--since", "2026"], "--since: give seconds since 1970, or a date"),
            (["--since", "2026-02-02", "--until", "2026-02-01"], "since must not be after until"),
            ([], "say what to leave out"),
        ]:
            with pytest.raises(InputError, match=message):
                command(daemon, "retract", *arguments)
        assert "which" in peer.rejection("retract", "command")["reason"]
        assert "prior" in peer.rejection({"command": "prior"}, "command")["reason"]


def test_a_limit_on_travel_holds_from_a_retracted_measurement(tmp_path):
    streams = slope("q", 'allowed = ["abs(x - previous(x)) <= 0.1"]')
    with Daemon(tmp_path, streams) as daemon, Instrument("q", daemon.url) as q:
        q.tell({"x": 1.0}, 2.0)
        since = time.time()
        q.tell({"x": 0.2}, 0.4)
        command(daemon, "retract", "--since", since)
        assert slope_in(settled(q, 1)).sd == pytest.approx(0.1, rel=0.05)
        assert q.ask().settings["x"] <= 0.3 + 1e-9
