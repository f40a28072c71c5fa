"""Digi's own library as a judge of the emulator and the driver."""

import pytest
from digi.xbee.devices import Raw802Device
from digi.xbee.models.address import XBee16BitAddress
from digi.xbee.models.mode import OperatingMode
from digi.xbee.packets.base import XBeePacket
from digi.xbee.packets.common import ATCommPacket
from digi.xbee.packets.raw import TX16Packet

from tests.support.radio_bench import Bench, PtyBench

AWKWARD = b"\x7e\x7d\x11\x13 and more"


@pytest.mark.parametrize("mode", [1, 2])
def test_it_exchanges_data_with_our_driver_through_an_emulated_module(mode, tmp_path, events):
    bench = PtyBench("xbee", tmp_path)
    theirs = bench.attach(bench.module("digi"))
    theirs.module.registers.run("AP", bytes([mode]))
    theirs.module.registers.run("WR", b"")
    theirs.module.reset()
    ours = bench.add(1)
    bench.settle()
    device = Raw802Device(str(theirs.line.link), 9600)
    try:
        bench.in_thread(device.open)
        bench.in_thread(device.set_16bit_addr, XBee16BitAddress.from_hex_string("0002"))
        bench.in_thread(device.send_data_16, XBee16BitAddress.from_hex_string("0001"), AWKWARD)
        bench.until(lambda: (2, AWKWARD) in ours.frames)
        bench.until(lambda: ours.radio.is_ready)
        # Its reader asks a new sender for its long address, and sits out this whole timeout.
        device.set_sync_ops_timeout(0.1)
        bench.send(ours, 2, AWKWARD[::-1])
        message = bench.in_thread(device.read_data, 30)
        assert message.data == AWKWARD[::-1]
        assert str(message.remote_device.get_16bit_addr()) == "0001"
    finally:
        bench.in_thread(device.close)
        bench.close()


def test_it_parses_every_frame_that_our_driver_writes(mocker, events):
    bench = Bench("xbee")
    a, b = bench.add(1), bench.add(0x7E11)
    write = mocker.spy(a.port, "write")
    bench.settle()
    bench.send(a, b.address, AWKWARD)
    frames = [call.args[0] for call in write.call_args_list if call.args[0][0] == 0x7E]
    plain = [XBeePacket.unescape_data(bytearray(frame)) for frame in frames]
    commands = [ATCommPacket.create_packet(each, OperatingMode.API_MODE) for each in plain[:-1]]
    request = TX16Packet.create_packet(plain[-1], OperatingMode.API_MODE)
    assert [packet.output(escaped=True) for packet in (*commands, request)] == frames
    assert {each.command: each.parameter for each in commands if each.parameter} == {
        "MM": b"\2",
        "RN": b"\3",
        "CA": b"\x50",
        "MY": b"\1",
        "BD": b"\7",
    }
    assert (str(request.x16bit_dest_addr), request.rf_data) == ("7E11", AWKWARD)
