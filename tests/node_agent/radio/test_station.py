from random import Random

import pytest

from node_agent.radio.frames import Down, Kind, Up
from node_agent.radio.station import Station
from tests.support.radio_bench import Bench


class Trio:
    """A relay with address 1, its parent 2 and its child 3."""

    def __init__(self, kind):
        self.bench = bench = Bench(kind)
        relay, self.parent, self.child = map(bench.add, (1, 2, 3))
        self.station = Station(bench.clock, relay.radio, Random(0), parent=2)
        bench.settle()
        self.run, self.air, self._sent = bench.clock.advance, bench.air, 0

    def send_up(self, count=1):
        for _ in range(count):
            self._sent += 1
            assert self.station.send(None, Up(Kind.SEALED, False, 1, bytes([self._sent])))

    def fade(self, seconds):
        self.air.cut("n1", "n2")
        self.send_up()
        self.run(seconds)
        self.air.restore("n1", "n2")
        self.run(2)


@pytest.fixture(params=["xbee", "slip"])
def trio(request, events):
    made = Trio(request.param)
    made.send_up(3)
    made.run(2)
    made.parent.frames.clear()
    return made


def test_frames_wait_out_a_fade_in_order_and_those_for_others_pass(trio):
    trio.air.cut("n1", "n2")
    trio.send_up(100)
    trio.station.send(3, Down(Kind.SEALED, False, (), b"down"))
    trio.run(1)
    assert len(trio.child.frames) == 1
    trio.run(5)
    trio.air.restore("n1", "n2")
    trio.run(6)
    assert [payload[-1] for _, payload in trio.parent.frames] == list(range(4, 104))
    assert not trio.station.is_failing


def test_a_fade_is_measured_but_a_fault_is_not(trio):
    trio.fade(4)
    trio.send_up(2)
    trio.run(1)
    trio.fade(60)
    trio.send_up()
    trio.run(3)
    assert trio.station.fades_s() == pytest.approx([3], abs=1)
    trio.run(3600)
    assert trio.station.fades_s() == ()


def test_a_dead_parent_is_reported_and_its_frames_are_given_up(trio):
    trio.air.cut("n1", "n2")
    for _ in range(5):
        trio.send_up()
        trio.run(7)
    trio.run(10)
    assert (trio.station.is_failing, trio.station.dropped) == (True, 5)


def test_held_frames_go_to_a_new_parent(trio):
    trio.air.cut("n1", "n2")
    trio.send_up(5)
    trio.run(5)
    trio.station.take_parent(3)
    trio.run(1)
    assert len(trio.child.frames) == 5


def test_the_repeats_of_a_handshake_are_held_only_once(trio):
    trio.air.cut("n1", "n2")
    for origin in 7, 8, 7, 7, 8:
        assert trio.station.send(None, Up(Kind.HELLO, True, origin, b"nonce"))
        trio.run(0.5)
    trio.air.restore("n1", "n2")
    trio.run(2)
    assert len(trio.parent.frames) == 2
