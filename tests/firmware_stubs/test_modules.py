"""The emulators, spoken to without a driver."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_stubs import slip_line
from node_agent.radio import mac, slip, xbee_api
from tests.support.radio_bench import Bench


class Terminal:
    def __init__(self, bench, name, baud=None):
        self.clock = bench.clock
        self.module = bench.module(name)
        self.port = self.module.port()
        self.data = bytearray()
        self.port.open(baud or self.module.baud, self.data.extend, print)
        self.say(b"")

    def say(self, data, wait_s=1.2):
        self.data.clear()
        self.port.write(data)
        self.clock.advance(wait_s)
        return bytes(self.data)

    def command(self, line):
        assert self.say(b"+++") == b"OK\r"
        assert set(self.say(b"AT" + line + b",CN\r").split()) == {b"OK"}


@pytest.fixture
def xbee():
    return Bench("xbee")


def test_fresh_xbees_are_a_slow_cable(xbee):
    a, b = Terminal(xbee, "a"), Terminal(xbee, "b")
    a.say(bytes(100), wait_s=100 * (11 + 10) / 9600)
    assert not b.data
    xbee.clock.advance(0.01)
    assert b.data == bytes(100)


def test_the_escape_needs_silence_on_both_sides(xbee):
    a, b = Terminal(xbee, "a"), Terminal(xbee, "b")
    assert a.say(b"x", 0.5) + a.say(b"+++") == b""
    assert a.say(b"+++", 0.5) + a.say(b"y") == b""
    assert b.data == b"x++++++y"
    assert a.say(b"+", 0.1) + a.say(b"++") == b"OK\r"


def test_text_commands(xbee):
    a = Terminal(xbee, "a")
    a.say(b"+++")
    assert a.say(b"AT\rATID\ratmy 1f,MY\r") == b"OK\r3332\rOK\r1F\r"
    assert a.say(b"ATCH5\rATZZ\rATVR1\rhello\r", wait_s=11) == 4 * b"ERROR\r"
    assert a.say(b"ATID\r") == b""  # command mode has timed out


def test_only_what_is_written_outlasts_a_reset(xbee):
    a = Terminal(xbee, "a")
    a.command(b"AP1,WR,MY5")
    a.module.reset()
    assert a.say(b"") == bytes.fromhex("7E 00 02 8A 00 75")
    assert a.module.registers["MY"] == 0


def test_the_wrong_rate_garbles_both_ways(xbee):
    a, b = Terminal(xbee, "a", baud=115_200), Terminal(xbee, "b")
    assert a.say(b"+++") == b""
    b.say(b"hello")
    assert a.data
    assert b"hello" not in a.data


def test_send_statuses(xbee):
    a = Terminal(xbee, "a")
    a.command(b"AP2")
    for request, status in (b"\0\5\0x", 1), (b"\xff\xff\0x", 0), (b"\0\5\0" + bytes(101), 0x74):
        assert a.say(xbee_api.encode(b"\1\7" + request)) == xbee_api.encode(
            bytes([0x89, 7, status])
        )
    assert a.say(xbee_api.encode(b"\1\0\0\5\0x")) == b""


def test_a_slow_uart_drops_whole_frames_that_were_acknowledged(xbee, events):
    fast, slow = xbee.add(1), xbee.add(2, baud=9600)
    xbee.settle()
    assert all(xbee.send(fast, 2, bytes(95)) for _ in range(20))
    xbee.clock.advance(1)
    assert slow.module.overflows == 20 - len(slow.frames) > 10
    assert set(slow.frames) == {(1, bytes(95))}


def test_a_host_that_ignores_the_status_overruns_the_module(xbee):
    a = Terminal(xbee, "a")
    a.command(b"AP2")
    statuses = xbee_api.XBeeParser().feed(a.say(5 * xbee_api.encode(b"\1\7\0\5\0" + bytes(95))))
    assert (len(statuses), a.module.overflows) == (2, 3)


@given(st.lists(st.binary(max_size=200) | st.sampled_from([b"AT", b"ATNI", b"ATMY", b",", b"\r"])))
def test_command_mode_survives_any_text(chunks):
    a = Terminal(Bench("xbee"), "a")
    a.say(b"+++")
    for chunk in chunks:
        a.say(chunk, 0.3)
    a.say(b"\r", 15)
    assert a.say(b"+++") == b"OK\r"


@pytest.mark.parametrize(
    ("pan", "address", "present", "status", "arrives"),
    [
        (0xFFFF, "long_address", True, slip.SENT, True),
        (0xFFFF, "long_address", False, slip.NO_ACK, False),
        (0x3332, "long_address", False, slip.SENT, False),
        (0xABCD, "short_address", True, slip.SENT, False),
    ],
    ids=["unicast", "absent", "other-pan-awaits-no-ack", "short-address-is-dropped"],
)
def test_the_habits_of_slip_radio(pan, address, present, status, arrives):
    bench = Bench("slip")
    a, b = Terminal(bench, "a"), Terminal(bench, "b")
    b.module.set_power(present)
    frame = mac.encode(mac.MacFrame(1, pan, getattr(b.module.chip, address), pan, b"\0\1", b"x"))
    reply = a.say(slip.encode(b"!S\7\1\5\0\3" + frame))
    assert reply == slip_line.framed(b"!R" + bytes([7, status, 3 if status else 1]))
    assert b.data.endswith(slip_line.framed(frame)) == arrives


def test_slip_radio_senses_48_times_before_it_gives_up_a_broadcast(mocker):
    bench = Bench("slip")
    a = Terminal(bench, "a")
    sensing = mocker.patch.object(bench.air, "is_busy", return_value=True)
    frame = mac.encode(mac.MacFrame(1, 0xFFFF, mac.BROADCAST, 0x3332, b"\0\1", b"x", False))
    a.say(slip.encode(b"!S\7\0" + frame))
    bench.until(lambda: b"!R" + bytes([7, slip.COLLISION]) in a.data)
    assert sensing.call_count == 48
