import asyncio
import contextlib
import os
import socket
import termios
import threading
import types

import pytest
import serial
import serial.rfc2217

from node_agent.radio.serial_port import SerialPort
from tests.support.radio_bench import run_until

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:serial")


@pytest.fixture
def connect(events):
    loop, ports = asyncio.new_event_loop(), []

    def connect(url):
        line = types.SimpleNamespace(port=SerialPort(loop, url), data=bytearray(), losses=[])
        line.until = lambda condition: run_until(loop, condition)
        ports.append(line.port)
        line.port.open(115_200, line.data.extend, lambda: line.losses.append(url))
        return line

    yield connect
    for port in ports:
        port.close()
    loop.close()


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        yield listener


@pytest.fixture
def terminal():
    ends = os.openpty()
    yield ends
    for end in ends:
        os.close(end)


def test_a_url_without_a_descriptor(connect):
    line = connect("loop://")
    line.port.set_baud(9600)
    line.port.write(bytes(range(256)))
    line.until(lambda: line.data == bytes(range(256)))


def test_rfc2217_carries_data_and_the_rate(connect, listener):
    device = serial.serial_for_url("loop://")

    def echo():
        with listener.accept()[0] as peer, contextlib.suppress(OSError):
            manager = serial.rfc2217.PortManager(device, types.SimpleNamespace(write=peer.sendall))
            while chunk := peer.recv(1024):
                peer.sendall(b"".join(manager.escape(b"".join(manager.filter(chunk)))))

    threading.Thread(target=echo, daemon=True).start()
    line = connect(f"rfc2217://127.0.0.1:{listener.getsockname()[1]}")
    line.port.set_baud(19_200)
    line.port.write(b"\xffhello")
    line.until(lambda: line.data == b"\xffhello")
    assert (device.baudrate, device.stopbits) == (19_200, 2)


def test_a_server_that_hangs_up_is_reported_once(connect, listener, events):
    line = connect(f"socket://127.0.0.1:{listener.getsockname()[1]}")
    listener.accept()[0].close()
    line.until(lambda: line.losses)
    line.port.write(b"into the void")
    assert len(line.losses) == 1
    assert [event["event"] for event in events] == ["port.failed"]


def test_a_server_that_refuses_is_reported(connect, events):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        line = connect(f"socket://127.0.0.1:{deaf.getsockname()[1]}")
        line.until(lambda: line.losses)
    assert "refused" in events[0]["reason"]


def test_what_cannot_be_opened_raises_oserror(connect, tmp_path):
    (tmp_path / "plain").touch()
    for url in tmp_path / "absent", tmp_path / "plain", "nonsense://x":
        with pytest.raises(OSError, match="port"):
            connect(str(url))


def test_a_device_gets_two_stop_bits_and_one_owner(connect, terminal):
    connect(os.ttyname(terminal[1]))
    assert termios.tcgetattr(terminal[1])[2] & termios.CSTOPB
    with pytest.raises(OSError, match="lock"):
        connect(os.ttyname(terminal[1]))


def test_a_stuck_device_blocks_nothing(connect, terminal):
    line = connect(os.ttyname(terminal[1]))
    for _ in range(1000):
        line.port.write(bytes(1000))
    os.write(terminal[0], b"alive")
    line.until(lambda: line.data == b"alive")
