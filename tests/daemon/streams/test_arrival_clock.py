"""A host whose clock is wrong for a while."""

import itertools
import time

import pytest

from nextshot.adapters.journal.store import read_journal
from nextshot.daemon.streams.arrival_clock import ArrivalClock
from support.peers import LEVEL, Peer
from support.services import serving


def gaps(latest, walls):
    """The seconds that count for drift, with one reading a second from the start, `walls[0]`."""
    now = [walls[0], 0]
    clock, found, last = ArrivalClock(latest, lambda: now[0], lambda: now[1]), [], latest
    for now[:] in zip(walls[1:], itertools.count(1)):
        arrived, step = clock.read()
        assert arrived == now[0]
        found.append(arrived - last - step)
        last = arrived
    return found


@pytest.mark.parametrize(
    ("walls", "expected"),
    [
        pytest.param([5000, 5001, 1402, 1403], [1, 1, 1], id="set back"),
        pytest.param([1400, 1401, 1402], [1, 1], id="set back during a restart"),
        pytest.param([5000, 5001, 1402, 5003, 5004], [1, 1, 1, 1], id="slow for a while"),
        pytest.param([7000, 7001, 7002], [2001, 1], id="down for a while"),
        pytest.param([5000, 5001, 9002, 9003], [1, 4001, 1], id="asleep"),
        pytest.param([5000, 8601, 5002, 6003], [3601, 1, 1001], id="fast, then right, then asleep"),
    ],
)
def test_arrivals_have_the_wall_clocks_time_and_drift_leaves_its_corrections_out(walls, expected):
    assert gaps(5000, walls) == expected


def test_a_clock_that_was_fast_leaves_no_trace_on_later_ages_and_dates(tmp_path, monkeypatch):
    real = time.time
    monkeypatch.setattr(time, "time", lambda: real() + 3600)
    monkeypatch.setattr(
        ArrivalClock.__init__, "__defaults__", (lambda: time.time(), time.monotonic)
    )
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        peer.send(1, 1.0)
        peer.latest("level/standing", lambda found: found.get("measured", 0) > real() + 3000)
        monkeypatch.setattr(time, "time", real)
        peer.latest("level/standing", lambda found: found["measured"] <= real())
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        assert peer.latest("level/standing", lambda found: found["count"])["measured"] <= real()
        before = real()
        peer.send(2, 1.0)
    _, second = read_journal(tmp_path / "state", "level")[1]
    assert before <= second.arrived <= real()
    assert second.context.clock_step == pytest.approx(-3600, abs=100)
