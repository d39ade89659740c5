from nextshot.daemon.streams.arrival_clock import ArrivalClock


def readings(latest, walls):
    """One a second."""
    clock = ArrivalClock(latest, iter(walls).__next__, iter(range(99)).__next__)
    return [clock.now() for _ in walls]


def test_time_goes_on_at_its_pace_after_the_wall_clock_steps_back():
    assert readings(None, [5000, 5001, 1402, 1403]) == [5000, 5001, 5002, 5003]


def test_a_step_back_during_a_restart_is_bridged_too():
    assert readings(5000, [1400, 1401]) == [5001, 5002]


def test_a_step_forward_is_followed():
    assert readings(5000, [5001, 9000, 9001]) == [5001, 9000, 9001]
