import contextlib
import dataclasses

import pytest
from hypothesis import given
from hypothesis import strategies as st

from node_agent.protocol import json_codec
from node_agent.protocol.binary_codec import decode, encode
from node_agent.protocol.capabilities import ALL
from node_agent.protocol.json_codec import ProtocolError
from node_agent.protocol.limits import SAMPLE_OVERHEAD_BYTES
from node_agent.protocol.messages import NO_SERIAL, Ack, BatchAck, Heartbeat, Sample, Samples
from node_agent.radio.interface import MAX_PAYLOAD_BYTES
from node_agent.radio.session import SEAL_BYTES
from tests.support.messages import messages


def flat(value):
    return [leaf for each in value for leaf in flat(each)] if isinstance(value, tuple) else [value]


@given(messages())
def test_every_message_survives_the_trip(message):
    back = decode(encode(message))
    assert type(back) is type(message)
    sent = flat(dataclasses.astuple(message))
    close = [pytest.approx(value, rel=1e-6) if type(value) is float else value for value in sent]
    assert flat(dataclasses.astuple(back)) == close


def test_a_heartbeat_with_twenty_tasks_fits_one_frame_even_inside_an_acknowledgement():
    tasks = tuple(2**31 + 40 * n for n in range(20))
    report = Heartbeat(
        2**28 - 1, 10**7, 100, 10**5, 30, True, 2**32 - 1, 32_399.9, 99.9, 255_000, tasks, guards=30
    )
    assert len(encode(Ack(100, 10**5, report))) <= MAX_PAYLOAD_BYTES - 3 - SEAL_BYTES - 1


def test_a_busy_nodes_own_heartbeat_fits_one_frame():
    tasks = tuple(10**6 + 40 * n for n in range(12))
    report = Heartbeat(
        2**28 - 1, 10**7, 100, 10**5, 30, True, 2**32 - 1, 32_399.9, 99.9, 255_000, tasks, guards=30
    )
    extras = {"site_s": 3e7, "links": 127, "origin": 2**28 - 1, "board": NO_SERIAL, "errors": 999}
    extras |= {"readiness": 1, "wake_s": 35.5, "slept_since": 2**28 - 1, "packages": NO_SERIAL - 1}
    beat = dataclasses.replace(report, **extras, capabilities=ALL.value)
    assert len(encode(beat)) <= MAX_PAYLOAD_BYTES - 3 - SEAL_BYTES - 1


def test_a_sample_takes_no_more_than_it_is_charged():
    samples = tuple(Sample(2**31, 2**27, 10**6 + n, 12.345, "x" * 20) for n in range(50))
    assert len(encode(Samples(1, 1, samples))) <= 20 + 50 * (20 + SAMPLE_OVERHEAD_BYTES)


def test_fields_of_a_later_release_are_ignored():
    assert encode(BatchAck(1, 300)) == bytes([0x28, 1, 0xAC, 2])
    assert decode(encode(BatchAck(1, 300, 5)) + b"new") == BatchAck(1, 300, 5)


@given(messages(), st.integers(0, 200), st.binary(max_size=40))
def test_cut_or_damaged_bytes_give_a_valid_message_or_an_error(message, cut, tail):
    with contextlib.suppress(ProtocolError):
        decoded = decode(encode(message)[:cut] + tail)
        assert json_codec.decode(json_codec.encode(decoded)) == decoded
