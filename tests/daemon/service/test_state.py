"""What befalls the state folder, and the daemon's session at its broker."""

import os
import shutil
import sys

import pytest

from nextshot.adapters.journal.store import read_journal
from nextshot.algorithms.errors import InputError
from support.brokers import Mosquitto
from support.peers import LEVEL, Peer
from support.recordings import nextshot
from support.services import serving
from support.waiting import wait_for

OTHER = LEVEL.replace("level", "other")


def sourced(topic):
    return f'{OTHER}[streams.other.source]\ntopic = "{topic}"\n'


def test_damage_stays_with_its_stream_which_is_repaired_while_the_daemon_runs(tmp_path, capsys):
    config, journal = (tmp_path / "lab.toml", "--stream", "level"), tmp_path / "state/level.sqlite"
    with serving(tmp_path, LEVEL + OTHER) as service, Peer(service.broker.port) as peer:
        for seq in range(1000):
            peer.publish({"run": "r1", "seq": seq, "value": 1.0})
        peer.estimate(1000)
    assert "not damaged" in nextshot(capsys, "repair", *config)[1]
    os.truncate(journal, journal.read_bytes().rindex(b'"seq":900,'))
    code, exported, warnings = nextshot(capsys, "export", *config)
    saved = exported.count("\n")
    assert (code, 0 < saved < 1000, "is damaged" in warnings) == (0, True, True)
    with serving(tmp_path, LEVEL + OTHER, wait=False) as service, Peer(service.broker.port) as peer:
        states = {"level": "failed", "other": "ready"}
        peer.latest("status", lambda status: status["streams"] == states)
        assert "nextshot repair" in "".join(service.problems())
        peer.publish({"value": 1.0})  # which is never sent again
        wait_for(lambda: service.streams["level"].backlog == 1)
        assert f"saved {saved} measurements" in nextshot(capsys, "repair", *config)[1]
        assert peer.send(5000, 1.0)["count"] == saved + 2
        wait_for(lambda: not service.problems())


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be deleted")
def test_a_deleted_state_folder_is_made_again_with_everything_in_it(tmp_path):
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        peer.send(1, 1.0)
        (tmp_path / "state").rename(tmp_path / "gone")
        shutil.rmtree(tmp_path / "gone")
        assert peer.send(2, 2.0)["count"] == 2
        wait_for(lambda: not service.problems())
        with pytest.raises(InputError, match="already using"), serving(tmp_path, LEVEL):
            pass
    assert [x.measurement.value for x in read_journal(tmp_path / "state", "level")[1]] == [1, 2]


def test_queued_readings_outlast_a_change_of_sources_and_none_counts_twice(tmp_path):
    with (
        Mosquitto(tmp_path, extra="allow_duplicate_messages true") as broker,
        Peer(broker.port) as peer,
    ):
        with serving(tmp_path, LEVEL + sourced("cryo/#"), broker.url):
            pass
        for _ in range(5):
            peer.publish({"value": 1}, qos=1)
        with serving(tmp_path, LEVEL + sourced("$share/g/cryo/T"), broker.url):
            peer.publish("4.2", topic="cryo/T", qos=1)
            assert peer.send(1, 1.0)["count"] == 6
            peer.stream = "other"
            assert peer.send(1, 1.0)["count"] == 2
