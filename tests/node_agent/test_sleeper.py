"""An agent that goes down, on a simulated board with no controller behind its link."""

import pytest

from firmware_stubs.board import DataSheet, Field
from firmware_stubs.node import SimulatedNode
from node_agent.paced_clock import VirtualClock
from node_agent.protocol.messages import Ack, Heartbeat, JoinStatus, Ping, Readiness, Sleep

HOUR_S = 3600
SHEET = DataSheet(
    "n", (0, 0, 0), 1e6, wake_j=66, idle_w=1.1, sleep_w=0.03, goes_down=True, boot_s=60
)


class Bench:
    def __init__(self, radio_parent=0):
        self.clock, self.sent, self.answers = VirtualClock(), [], False
        self.radio_parent, self.up_spans = radio_parent, []
        self.node = SimulatedNode(Field(self.clock), SHEET, self, self.clock, heartbeat_s=30)
        self.node.power_on()

    def open(self, agent):
        agent.sleeper.radio_parent = self.radio_parent
        self.up_spans.append([self.clock.time(), None])
        agent.connected()

    def close(self):
        self.up_spans[-1][1] = self.clock.time()

    def send(self, message):
        self.sent.append(message)
        if self.answers and isinstance(message, Ping):
            self.node.agent.receive(JoinStatus(message.boot, "", "", (), HOUR_S, 100))

    def order(self, wake_in_s=HOUR_S):
        keys = {"wake_in_s": wake_in_s, "check_in_s": HOUR_S, "next_check_in_s": HOUR_S}
        self.node.agent.receive(Sleep(boot=self.node.agent.boot, epoch=1, seq=1, **keys))
        assert isinstance(self.sent[-1], Ack)
        return self.sent[-1].error


def test_it_is_back_on_time_and_says_that_it_has_only_slept():
    bench = Bench()
    first = bench.node.agent.boot
    assert bench.order() == bench.order() == ""
    bench.clock.advance(HOUR_S + 1e-6)
    beat = bench.sent[-1]
    assert isinstance(beat, Heartbeat)
    assert (beat.start, beat.wake_s, bench.up_spans[1][0]) == (first, 60, pytest.approx(HOUR_S))
    assert beat.boot != first
    bench.node.power_off()
    bench.node.power_on()
    assert bench.sent[-1].slept_since == 0


def test_an_agent_that_is_stopped_on_its_way_down_has_not_slept():
    bench = Bench()
    bench.order()
    bench.node.power_off(in_order=True)
    bench.node.power_on()
    assert bench.sent[-1].slept_since == 0


def test_a_board_that_is_not_ready_never_goes_down():
    bench = Bench()
    bench.node.agent.sleeper.hold(100)
    assert bench.order() == Readiness.HELD.reason
    bench.node.board.readiness = Readiness.UNPROVEN
    bench.node.agent.receive(JoinStatus(bench.node.agent.boot, "", "", (), HOUR_S, 100))
    bench.clock.advance(3 * HOUR_S)
    assert len(bench.up_spans) == 1


@pytest.mark.parametrize(("radio_parent", "times_as_long"), [(0, 11), (7, 6)])
def test_unheard_it_keeps_to_its_check_ins_and_saves_its_battery(radio_parent, times_as_long):
    bench, hours = Bench(radio_parent), 60
    bench.order()
    bench.clock.advance(hours * HOUR_S + 10)
    for check_in_s in range(HOUR_S, hours * HOUR_S, HOUR_S):
        assert any(a <= check_in_s + 1 and b >= check_in_s + 60 for a, b in bench.up_spans[:-1])
    scans = [span for span in bench.up_spans[:-1] if span[1] - span[0] > HOUR_S]
    assert len(scans) == (3 if radio_parent else 0)
    assert 1.1 * hours * HOUR_S / (1e6 - bench.node.board.charge_j) > times_as_long


def test_woken_for_a_booking_it_waits_a_whole_period_and_stays_if_it_is_answered():
    bench = Bench()
    bench.order(wake_in_s=600)
    bench.clock.advance(HOUR_S)
    bench.answers = True
    bench.clock.advance(5 * HOUR_S)
    assert bench.up_spans[1:] == [[pytest.approx(600), None]]
