"""A worker's requests to the journal, which the daemon serves."""

from nextshot.adapters.journal.store import Journal
from support.peers import LEVEL, Peer
from support.services import logged, serving


def test_a_worker_gets_a_reply_whatever_the_journal_raises(tmp_path, monkeypatch, capsys):
    faults = [MemoryError("just once")]
    checkpoints = Journal.checkpoints

    def failing_once(journal):
        if faults:
            raise faults.pop()
        return checkpoints(journal)

    monkeypatch.setattr(Journal, "checkpoints", failing_once)
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        assert peer.send(1, 1.0)["count"] == 1
    assert "just once" in logged(capsys.readouterr().err, "internal error")[0]["exception"]
