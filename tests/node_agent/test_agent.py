from dataclasses import replace

import pytest

from firmware_stubs.board import DataSheet, Field
from firmware_stubs.sd_card import SimulatedSdCard
from node_agent.agent import Agent
from node_agent.paced_clock import VirtualClock
from node_agent.protocol.messages import (
    Activate,
    BatchAck,
    Deploy,
    Heartbeat,
    Migrate,
    Remove,
    Samples,
    Sleep,
)

DEPLOY = Deploy(
    task=7, request="r", point=0, x=0, y=0, remaining_s=60,
    rate_bps=12_000, memory_kb=842, cpu_mips=72, power_w=0.2,
)  # fmt: skip


class Bench:
    def __init__(self):
        self.clock, self.sent, self.seq = VirtualClock(), [], 0
        board = Field(self.clock).add(DataSheet("n", (0, 0, 0), 1000))
        board.set_power(True)
        self.agent = Agent("n", self.clock, board, self.sent.append)

    def command(self, command, **stamp):
        self.seq += 1
        stamp = {"boot": self.agent.boot, "epoch": 1, "seq": self.seq} | stamp
        self.agent.receive(replace(command, **stamp))
        return self.sent[-1]

    def of(self, kind):
        return [message for message in self.sent if isinstance(message, kind)]


@pytest.fixture
def node(events):
    bench = Bench()
    bench.command(Activate())
    return bench


def test_an_acknowledgement_reports_what_runs_and_what_it_takes(node):
    report = node.command(DEPLOY).report
    assert (report.running, report.cpu_percent, report.memory_kb) == ((7,), 10, 842)
    assert report.battery_j == 1000 - 10 - 10


@pytest.mark.parametrize("stamp", [{"seq": 1}, {"epoch": 0}, {"boot": 0}])
def test_a_stale_command_is_refused(node, stamp):
    node.command(DEPLOY)
    ack = node.command(Remove(task=7), **stamp)
    assert (ack.error, ack.report.running) == ("stale", (7,))


def test_a_later_epoch_starts_the_sequence_again(node):
    node.command(DEPLOY)
    assert node.command(Remove(task=7), epoch=2, seq=1).report.running == ()


def test_a_repeat_gets_the_first_answer_and_changes_nothing(node):
    node.command(DEPLOY)
    first = node.command(Migrate(task=7, stop=False))
    node.clock.advance(5)
    assert node.command(Migrate(task=7, stop=False), seq=first.seq).handover == first.handover


def test_deploying_a_running_task_only_moves_its_end(node):
    node.command(DEPLOY)
    assert node.command(replace(DEPLOY, remaining_s=100)).report.battery_j == 980
    node.clock.advance(99)
    assert node.of(Heartbeat)[-1].running == (7,)
    node.clock.advance(1)
    assert node.of(Heartbeat)[-1].running == ()


def test_a_node_neither_sleeps_on_a_task_nor_runs_one_asleep(node):
    node.command(DEPLOY)
    assert node.command(Sleep()).error == "tasks are running"
    node.command(Remove(task=7))
    assert not node.command(Sleep()).report.awake
    assert node.command(DEPLOY).error == "the node is asleep"


def test_samples_are_kept_until_their_receipt(node):
    node.command(DEPLOY)
    node.clock.advance(9.5)
    assert {batch.batch for batch in node.of(Samples)} == {1}
    assert node.of(Samples)[-1].samples[0].age_s > 5
    node.agent.receive(BatchAck(node.agent.boot, 1))
    node.clock.advance(0.2)
    assert [sample.number for sample in node.of(Samples)[-1].samples] == list(range(1, 10))


def test_the_sampler_stays_within_its_rate(node):
    node.command(replace(DEPLOY, rate_bps=20))
    node.clock.advance(59)
    node.agent.receive(BatchAck(node.agent.boot, 1))
    node.clock.advance(0.2)
    later = node.of(Samples)[-1].samples
    assert 0 < sum(8 * len(sample.value) for sample in later) <= 20 * 60


def test_a_board_that_wakes_early_keeps_the_phase_of_its_check_ins(events):
    clock, alarms = VirtualClock(), []
    board, card = Field(clock).add(DataSheet("n", (0, 0, 0), 1000)), SimulatedSdCard(clock)
    first = Agent("n", clock, board, lambda _: None, storage=card)
    first.sleeper.obey(Sleep(wake_in_s=1000, check_in_s=1000, next_check_in_s=1000))
    clock.advance(1)
    first.close()
    clock.advance(299)
    second = Agent("n", clock, board, lambda _: None, storage=card)
    second.sleeper.came_back(-700, is_routine=False)
    second.sleeper.on_down = alarms.append
    clock.advance(1300)  # it listens for a whole period, in vain
    assert alarms == [pytest.approx(2000)]
