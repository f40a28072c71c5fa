"""A failed sensor on a board whose hooks switch its power."""

import pytest

from firmware_stubs.sd_card import SimulatedSdCard
from node_agent.config import BoardConfig
from node_agent.hooks import Hooks
from node_agent.linux_board import LinuxBoard
from node_agent.paced_clock import VirtualClock
from node_agent.sensors.hub import SensorHub


class Board(LinuxBoard):
    """Its sensor needs 4 s after the activate hook."""

    def __init__(self, root, clock):
        self.switch, self.clock, self.is_broken, self.on_since = root / "on", clock, True, None
        hooks = Hooks((("touch", str(self.switch)),), (("rm", "-f", str(self.switch)),))
        super().__init__("a", BoardConfig(hooks=hooks), root, clock.time)

    def has_sensor(self, name):
        return True

    def hold_power(self, is_held, holder):
        self.on_since = self.clock.time()
        return super().hold_power(is_held, holder)

    def read_sensor(self, name, on_reading, size=None):
        is_ready = self.switch.exists() and self.clock.time() - (self.on_since or 0) >= 4
        on_reading(1.5 if is_ready and not self.is_broken else OSError("no device"))


def failed_hub(board, card):
    hub = SensorHub("a", board.clock, board, card, lambda: None)
    hub.read("camera", lambda _: None)
    hub.faults.blame("camera")
    return hub


def test_an_idle_node_switches_the_sensor_on_for_each_try_and_off_again(tmp_path, events):
    board = Board(tmp_path, clock := VirtualClock())
    hub = failed_hub(board, None)
    clock.advance(5)
    assert (hub.faults.unreadable, board.switch.exists()) == (("camera",), True)
    clock.advance(10)
    assert (hub.faults.unreadable, board.switch.exists()) == (("camera",), False)
    board.is_broken = False
    clock.advance(20)
    assert (hub.faults.unreadable, board.switch.exists()) == ((), False)


def test_a_try_leaves_the_sensors_on_if_work_has_come_meanwhile(tmp_path, events):
    board = Board(tmp_path, clock := VirtualClock())
    failed_hub(board, None)
    clock.advance(5)
    board.set_awake(True)
    clock.advance(60)
    assert board.switch.exists()


def test_the_next_agent_knows_of_the_fault_and_tries_at_once(tmp_path, events):
    board, card = Board(tmp_path, clock := VirtualClock()), SimulatedSdCard(clock)
    card.power_on()
    failed_hub(board, card).faults.close()
    clock.advance(5)
    board.is_broken = False
    hub = SensorHub("a", clock, board, card, lambda: None)
    assert hub.faults.unreadable == ("camera",)
    clock.advance(5)
    assert hub.faults.unreadable == ()


@pytest.mark.parametrize("is_dead", [True, False])
def test_a_size_that_fails_holds_the_camera_only_if_a_plain_picture_fails_too(
    tmp_path, events, is_dead
):
    board, changes = Board(tmp_path, clock := VirtualClock()), []
    board.read_sensor = lambda _, reply, size: reply(OSError("no") if size or is_dead else 1.5)
    hub = SensorHub("a", clock, board, None, lambda: changes.append(hub.faults.unreadable))
    hub.read("camera", lambda _: None, (1920, 1080))
    hub.faults.blame("camera")
    assert changes == [("camera",)] * is_dead
