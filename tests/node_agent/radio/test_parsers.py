import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_stubs import header, slip_line, xbee_line
from firmware_stubs.pcap import fcs
from node_agent.radio import mac, slip, xbee_api

# Plain random bytes would seldom hit the ones that matter.
TRICKY = st.sampled_from(b"\x00\x01\x7e\x7d\x11\x13\x5e\xc0\xdb\xdc\xdd\n")
BYTE = st.one_of(TRICKY, st.integers(0, 255))
NOISE = st.one_of(st.lists(BYTE, max_size=60).map(bytes), st.binary(max_size=600))
DATA = st.one_of(
    st.lists(BYTE, min_size=1, max_size=20).map(bytes), st.binary(min_size=100, max_size=160)
)
CUTS = st.lists(st.integers(1, 200), min_size=1, max_size=5)

XBEE = (xbee_api.encode, xbee_api.XBeeParser)
SLIP = (slip_line.framed, slip.SlipParser)
UNESCAPED = (lambda data: xbee_api.encode(data, False), lambda: xbee_api.XBeeParser(False))
every_codec = pytest.mark.parametrize(
    ("encode", "make"), [XBEE, SLIP, UNESCAPED], ids=["xbee", "slip", "unescaped"]
)


def feed(parser, stream, cuts):
    frames, sizes = [], itertools.cycle(cuts)
    while stream:
        size = next(sizes)
        frames += parser.feed(stream[:size])
        stream = stream[size:]
        assert len(parser.held) <= 401
    return frames


def test_xbee_vectors():
    received = bytes.fromhex("7E 00 0B 81 12 34 5E 01 54 78 44 61 74 61 93")
    assert xbee_api.XBeeParser().feed(received) == [b"\x81\x12\x34\x5e\x01TxData"]
    request = bytes.fromhex("01 01 00 11 00 7E 7D 13")
    assert xbee_api.encode(request, escaped=False) == b"\x7e\x00\x08" + request + b"\xde"
    assert xbee_api.encode(request) == bytes.fromhex("7E0008 0101007D3100 7D5E7D5D7D33 DE")


def test_slip_vector():
    assert slip.encode(b"a\xc0\xdb") == b"a\xdb\xdc\xdb\xdd\xc0"


def test_mac_vectors():
    whole = bytes.fromhex("61 88 01 32 33 02 00 01 00 68 65 6C 6C 6F 23 3B")
    frame = mac.MacFrame(1, 0x3332, b"\0\2", 0x3332, b"\0\1", b"hello")
    assert mac.encode(frame) + fcs(mac.encode(frame)) == whole
    assert mac.decode(whole[:-2]) == frame
    assert fcs(b"123456789") == b"\x89\x21"


def test_a_wrong_checksum_or_escape_drops_the_frame():
    assert xbee_api.XBeeParser().feed(xbee_api.encode(b"abc").replace(b"b", b"c")) == []
    assert slip.SlipParser().feed(b"\xc0a\xdbz\xc0") == []


@every_codec
@given(st.lists(DATA, max_size=5), CUTS)
def test_frames_survive_splitting_and_joining(encode, make, frames, cuts):
    assert feed(make(), b"".join(map(encode, frames)), cuts) == frames


@pytest.mark.parametrize(("encode", "make"), [XBEE, SLIP], ids=["xbee", "slip"])
@given(NOISE, DATA, st.integers(0, 170), DATA, CUTS)
def test_the_frame_after_noise_and_a_stump_is_read(encode, make, noise, cut, kept, good, cuts):
    assert feed(make(), noise + encode(cut)[:kept] + encode(good), cuts)[-1] == good


@given(NOISE, st.integers(0, 12), CUTS)
def test_without_escapes_a_false_start_holds_frames_up_for_a_while(noise, kept, cuts):
    encode, make = UNESCAPED
    stream = noise + encode(b"a stump!!")[:kept] + 30 * encode(b"good") + encode(b"last")
    assert feed(make(), stream, cuts)[-1] == b"last"


@every_codec
@pytest.mark.parametrize("start", [b"\x7e\xff\xff", b"\x7e\x00\xa0", b"\xc0"])
@pytest.mark.parametrize("filler", [b"a", b"\x7d", b"\x7e", b"\xdb", b"\xdb\xdc"])
def test_a_frame_without_end_is_not_kept(encode, make, start, filler):
    assert feed(make(), start + 2000 * filler + encode(b"good"), [97]) == [b"good"]


ADDRESS = st.binary(min_size=2, max_size=2) | st.binary(min_size=8, max_size=8)
PAN = st.sampled_from([0, 0x3332, 0xFFFF])
FRAME = st.builds(
    mac.MacFrame, BYTE, PAN, ADDRESS, PAN, ADDRESS, st.binary(max_size=95), st.booleans()
)


@given(FRAME, st.integers(0, 30), NOISE)
def test_mac_frames_whole_truncated_and_random(frame, kept, noise):
    data = mac.encode(frame)
    assert mac.decode(data) == frame
    header_size = len(data) - len(frame.payload)
    assert (mac.decode(data[:kept]) is None) == (kept < header_size)
    for other in noise, data[:2] + noise:
        assert (found := mac.decode(other)) is None or other.endswith(found.payload)


@given(FRAME)
def test_chip_and_driver_agree_on_mac_frames(frame):
    to, by = (frame.destination_pan, frame.destination), (frame.source_pan, frame.source)
    raw = header.write(frame.sequence, to, by, frame.payload, frame.wants_ack)
    assert raw == mac.encode(frame)
    assert header.read(raw)[1:] == (frame.wants_ack, frame.sequence, *to, by[1], frame.payload)


@given(st.lists(DATA, max_size=5), st.booleans())
def test_module_and_driver_agree_on_xbee_frames(frames, escaping):
    receiver, stream = xbee_line.Receiver(), b"".join(xbee_api.encode(f, escaping) for f in frames)
    receiver.escaping = escaping
    assert receiver.take(stream) == frames
    assert b"".join(xbee_line.framed(frame, escaping) for frame in frames) == stream


def test_a_mote_takes_a_leading_end_for_data_while_a_packet_waits():
    def taken(*chunks):
        receiver = slip_line.Receiver()
        return [each for at, chunk in chunks for each in receiver.take(chunk, at, 1e-4)]

    assert taken((0, b"\xc0?M\xc0"), (1, b"\xc0?V\xc0")) == [b"?M", b"?V"]
    assert taken((0, b"\xc0?M\xc0"), (4e-4, b"\xc0?V\xc0")) == [b"?M"]
    assert taken((0, b"\xc0?M\xc0\xc0?V\xc0"), (1, b"\xc0")) == [b"?M", b"\xc0?V\xc0"]
    assert taken((0, slip.encode(b"?M") + slip.encode(b"\xc0\xdb"))) == [b"?M", b"\xc0\xdb"]


@pytest.mark.parametrize(
    ("packets", "kept"),
    [
        ([bytes(140)], 1),
        ([bytes(142)], 0),
        ([b"\xc0" * 77], 1),
        ([b"\xc0" * 77 + b"x"], 0),
        ([bytes(100), bytes(53)], 2),
        ([bytes(100), bytes(54)], 1),
    ],
)
def test_a_motes_buffer_holds_escapes_and_the_packet_that_waits(packets, kept):
    burst = b"".join(map(slip.encode, packets))
    assert slip_line.Receiver().take(burst, 0, 1e-6) == packets[:kept]
