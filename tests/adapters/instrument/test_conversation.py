import json
import time

import pytest

from nextshot.adapters.instrument.conversation import Conversation
from nextshot.algorithms.messages import Measurement


class Rig:
    def __init__(self):
        self.now, self.rejected = 0.0, []
        self.talk = Conversation("q", lambda *both: self.rejected.append(both), lambda: self.now)

    def hear(self, topic, retained=False, **body):
        self.talk.hear(f"nextshot/{topic}", json.dumps(body).encode(), retained)

    def design(self, count=0, **more):
        self.hear("q/design", settings={}, count=count, **more)

    def status(self, state="ready", daemon="a", age=0, retained=True, topic="status", stream="q"):
        body = {"time": time.time() - age, "streams": {stream: state}} if state else {}
        self.hear(topic, retained, online=bool(state), daemon=daemon, **body)

    def queue(self, *numbers):
        self.talk.outbox.extend(Measurement(run="r", seq=seq, value=1) for seq in numbers)


@pytest.fixture
def rig():
    return Rig()


@pytest.mark.parametrize(
    ("status", "fresh"),
    [
        ({}, True),
        ({"topic": "status/1-of-2"}, True),
        ({"age": 3600, "retained": False}, True),  # a live heartbeat needs no agreed clock
        ({"age": 3600}, False),
        ({"age": -3600}, False),
        ({"state": None}, False),
        ({"state": "recovering"}, False),
        ({"state": "failed"}, False),
        ({"stream": "other"}, False),
    ],
)
def test_a_retained_design_needs_a_live_daemon_that_serves_the_stream(rig, status, fresh):
    rig.design(retained=True)
    assert rig.talk.design is None
    rig.status(**status)
    assert (rig.talk.design is not None) == fresh


def test_a_design_goes_stale_when_its_daemon_leaves_but_not_when_another_does(rig):
    rig.status()
    rig.design()
    rig.status(None, daemon="b", retained=False)
    assert rig.talk.design
    rig.status(None, retained=False)
    assert rig.talk.design is None


def test_a_design_goes_stale_when_a_daemon_leaves_before_its_first_heartbeat(rig):
    rig.design()
    rig.status(None, retained=False)
    assert rig.talk.design is None


def test_a_design_goes_stale_without_heartbeats(rig):
    rig.design()
    for rig.now in range(5, 100, 5):
        rig.status(retained=False)
    assert rig.talk.design
    rig.now += 20
    assert rig.talk.design is None


def test_a_design_does_not_outlive_the_connection(rig):
    rig.design()
    rig.talk.forget()
    rig.status()
    assert rig.talk.design is None


def test_only_its_own_ack_settles_a_measurement(rig):
    rig.queue(2)
    for ack in (None, {"run": "earlier", "seq": 2}, {"run": "r", "seq": 1}, {"seq": 2}):
        rig.design(1, ack=ack)
        assert rig.talk.design is None
    rig.design(2, ack={"run": "r", "seq": 2})
    assert rig.talk.design.count == 2


def test_only_its_own_rejection_is_reported(rig):
    rig.queue(1)
    rig.hear("q/rejected", reason="no number")
    rig.hear("q/rejected", reason="another's", run="other", seq=1)
    rig.hear("q/rejected", reason="ours", run="r", seq=1)
    assert [(each.seq, reason) for each, reason in rig.rejected] == [(1, "ours")]
    assert not rig.talk.outbox


def test_the_oldest_is_resent_ever_more_slowly_and_the_next_follows_its_ack(rig):
    rig.queue(1, 2)
    sent = []
    for rig.now in range(25):
        if measurement := rig.talk.due():
            sent.append((rig.now, measurement.seq))
    assert sent == [(0, 1), (1, 1), (3, 1), (7, 1), (15, 1), (23, 1)]
    rig.design(ack={"run": "r", "seq": 1})
    assert rig.talk.due().seq == 2


def test_a_daemon_that_comes_back_gets_the_measurement_at_once(rig):
    rig.status()
    rig.queue(1)
    assert rig.talk.due()
    rig.status(retained=False)
    assert not rig.talk.due()
    rig.status(daemon="b", retained=False)
    assert rig.talk.due()


@pytest.mark.parametrize("payload", [b"", b"\xff", b"[]", b'{"count": "x"}', b"[" * 9999])
def test_junk_on_any_topic_changes_nothing(rig, payload):
    rig.design(3)
    for topic in ("q/design", "q/estimate", "q/rejected", "status"):
        rig.talk.hear(f"nextshot/{topic}", payload, False)
    assert rig.talk.design.count == 3


def test_a_belief_that_is_behind_is_not_taken_for_a_fault(rig):
    rig.status()
    rig.design(pending=30)
    assert "catching up" in rig.talk.trouble()
    rig.queue(1)
    assert "has not answered" in rig.talk.trouble()
