import contextlib

from nextshot.adapters.journal.records import Record
from nextshot.adapters.journal.store import Journal
from nextshot.daemon.streams import recorder
from nextshot.daemon.streams.pool import Pool
from support.waiting import wait_for


def test_what_does_not_fit_in_memory_is_shed_and_the_rest_is_written_at_the_stop(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(recorder, "MAX_WAITING_BYTES", 10_000)
    record, stored = Record(1.0, None, None, None, '{"value": 1}'), []
    pool = Pool(1)
    with (
        contextlib.closing(pool),
        contextlib.closing(Journal(tmp_path / "q.sqlite", seed=1)) as journal,
    ):
        stalled = recorder.Recorder(journal, pool, print, lambda _, found: stored.extend(found))
        taken = sum(stalled.offer(record) for _ in range(1000))
        assert 10 < taken < 100
        stalled.stop()
        wait_for(lambda: pool.tend() or stalled.task.done)
        assert (journal.last, stored) == (taken, ["accepted"] * taken)
        assert stalled.offer(record)
