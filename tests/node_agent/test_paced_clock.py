import pytest

from node_agent.paced_clock import PacedClock, VirtualClock


def test_a_timer_fires_at_its_exact_time_through_a_change_of_speed():
    real, fired = VirtualClock(), []
    paced = PacedClock(real, 100)
    paced.call_later(250, lambda: fired.append((paced.time(), real.time())))
    real.advance(2)
    paced.set_speed(1)
    real.advance(60)
    assert fired == [(250, pytest.approx(52))]
    assert paced.time() == pytest.approx(260)


def test_a_jump_fires_the_timers_on_the_way():
    paced, fired = PacedClock(VirtualClock()), []
    for delay in (30, 10, 99):
        paced.call_later(delay, lambda: fired.append(paced.time()))
    paced.advance(60)
    assert (fired, paced.time()) == ([10, 30], 60)
