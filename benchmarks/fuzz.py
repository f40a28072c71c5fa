"""Coverage-guided fuzzing of our own parsers, one after the other. Needs `pip install atheris`.

A target hands bytes to a parser, passes over the one error that it documents, and checks that
what was read survives being written and read again. Anything else is a finding.
"""

import argparse
import dataclasses
import functools
import hashlib
import io
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
import traceback
import typing
import warnings
import zipfile
from collections.abc import Callable
from contextlib import redirect_stderr, suppress
from datetime import UTC, datetime
from pathlib import Path
from random import Random
from typing import Any

import atheris
import openpyxl
import structlog

with atheris.instrument_imports(include=["controller", "node_agent", "firmware_stubs"]):
    from controller.errors import InputError
    from controller.feeds import line_protocol
    from controller.feeds.place import PlaceFile
    from controller.inputs.files import read_site
    from controller.inputs.links import links_csv, read_links, read_links_by_channel
    from controller.inputs.positions.importing import Hints, import_site
    from controller.inputs.recordings import read_recording
    from controller.model import times as typed
    from controller.model.period import Period
    from controller.model.site import Node, Site
    from controller.views import SampleView
    from firmware_stubs import header, slip_line, xbee_line
    from firmware_stubs.air import Air
    from firmware_stubs.modules import make_module
    from node_agent import slots, toml_text
    from node_agent.paced_clock import VirtualClock
    from node_agent.protocol import binary_codec, bridging, json_codec, messages
    from node_agent.radio import fragments, frames, mac, session, slip, xbee_api
    from node_agent.radio.drivers import make_radio
    from node_agent.radio.interface import RadioSettings
    from node_agent.radio.transport import Transport
    from node_agent.radio.tuner import Tuner
    from node_agent.sensors import mjpeg
    from node_agent.upkeep import delta

Target = Callable[[bytes], None]
TARGETS: dict[str, tuple[Target, list[bytes]]] = {}
SLOW_S = 1.0
NOW = datetime(2027, 3, 27, 12, tzinfo=UTC)  # the day before Europe's clocks go forward
SITE = Site(nodes=tuple(Node(id=name, x=0, y=0, sink=True) for name in ("s", "a", "b", "1")))
FRAME = mac.encode(mac.MacFrame(1, 0xFFFF, b"\xff\xff", 0x3332, b"\0\2", b"hi\xc0\x7e"))


def target(*seeds: bytes | str) -> Callable[[Target], Target]:
    def register(check: Target) -> Target:
        TARGETS[check.__name__] = check, [s.encode() if isinstance(s, str) else s for s in seeds]
        return check

    return register


def example(kind: Any) -> Any:
    if dataclasses.is_dataclass(kind):
        return kind(**{field.name: example(field.type) for field in dataclasses.fields(kind)})
    if inner := typing.get_args(kind):
        return (example(inner[0]),) * 2 if ... in inner else example(inner[0])
    return {int: 300, bool: True, float: -2.5, str: "né", bytes: b"\0\xff"}[kind]


def alike(one: Any, other: Any) -> bool:
    """The binary codec keeps six digits, and seven decimals at most."""
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(alike, one, other))
    if isinstance(one, float) and other is not None:
        return math.isclose(one, other, rel_tol=2e-6, abs_tol=1e-7)
    return bool(one == other)


def saved(data: bytes | str) -> Path:
    (path := Path("input")).write_bytes(data.encode() if isinstance(data, str) else data)
    return path


@target(*(json_codec.encode(example(kind)) for kind in [*messages.KINDS, *bridging.KINDS]))
def json_messages(data: bytes) -> None:
    for decode in json_codec.decode, json_codec.decode_bridging:
        try:
            message = decode(data)
        except json_codec.ProtocolError:
            continue
        assert decode(json_codec.encode(message)) == message
        if decode is json_codec.decode:  # a bridge passes it on
            passed_on = binary_codec.decode(binary_codec.encode(message))
            assert alike(dataclasses.astuple(message), dataclasses.astuple(passed_on))


@target(*(binary_codec.encode(example(kind)) for kind in messages.KINDS))
def binary_messages(data: bytes) -> None:
    try:
        message = binary_codec.decode(data)
    except json_codec.ProtocolError:
        return
    again = binary_codec.decode(binary_codec.encode(message))
    assert alike(dataclasses.astuple(message), dataclasses.astuple(again))
    assert json_codec.decode(json_codec.encode(message)) == message


@target(FRAME, b"\x1f\0\2body", b"\x82\0\1\0\2body", frames.Beacon(1, 2, 3, 0.5, 1).pack())
def mesh_frames(data: bytes) -> None:
    if frame := frames.parse(data):
        assert frames.parse(frame.pack()) == frame
    ours, chips = mac.decode(data), header.read(data)
    assert (ours is None) == (chips is None or len(data) > mac.MAX_FRAME_BYTES)
    if ours and chips:
        assert mac.decode(mac.encode(ours)) == ours
        assert (ours.destination, ours.source, ours.payload) == chips[-3:]


@target(b"\0whole", b"|".join(fragments.part(7, i, [b"ab"] * 3, i > 1) for i in (0, 2, 1)))
def mesh_fragments(data: bytes) -> None:
    clock, delivered = VirtualClock(), list[bytes]()
    sender = Transport(clock, lambda *_: False, delivered.append, lambda: 1, lambda: 0.01)
    sender.send("long", bytes(100), 40, urgent=False)
    for piece in data.split(b"|"):
        with suppress(ValueError):
            sender.receive(piece)
        clock.advance(0.3)
    parts = [data[at : at + 9] for at in range(0, len(data), 9)]
    receiver = Transport(clock, lambda *_: False, delivered.append, lambda: 1, lambda: 0.01)
    for index in sorted(range(len(parts)), key=parts.__getitem__):
        receiver.receive(fragments.part(1, index, parts, asking=True))
    assert not data or delivered[-1] == data


@target(b"a sample|\0\0\1forged")
def sessions(data: bytes) -> None:
    """Forged handshakes and frames are refused, and do no harm to the sound frames among them."""
    # A new key for each input, or the fuzzer would copy sound frames out of comparisons.
    key, nonces = hashlib.sha256(data).digest(), (bytes(session.NONCE_BYTES),) * 2
    for encrypted in False, True:
        assert session.read_hello(key, data, encrypted=encrypted) is None
        assert session.read_welcome(key, nonces[0], data, encrypted=encrypted) is None
        node, bridge = (
            session.Session(key, *nonces, at_node=flag, encrypted=encrypted)
            for flag in (True, False)
        )
        for piece in data.split(b"|")[:20]:
            assert bridge.unseal(piece) is None
            assert not piece or bridge.unseal(node.seal(piece)) == piece


@target(binary_codec.encode(messages.Tune(1, 0.5, 15, 1)) + b"|?|!|s\x0b")
def channel_orders(data: bytes) -> None:
    """Orders, and a neighbour's frames about the channel, to a running radio."""
    clock = VirtualClock()
    port = make_module("xbee", clock, Air(clock, 10), "n", (0, 0, 0)).port()
    tuner = Tuner(clock, make_radio("xbee", clock, port, RadioSettings(1)), Random(0))
    tuner.open(lambda *_: None)
    own = frames.Up(frames.Kind.WELCOME, False, 0, frames.ENCRYPTED_VERSION, hops_left=1).pack()
    for piece in data.split(b"|")[:10]:
        with suppress(json_codec.ProtocolError):
            if isinstance(order := binary_codec.decode(piece), messages.Tune):
                tuner.obey(order).by_address()
            elif isinstance(order, messages.Tuned):
                order.by_address()
        port.receive(xbee_api.encode(b"\x81\0\2(\0" + own + piece[:90]))
        clock.advance(1)


@target(b"a" * 40 + b"\nb\n|" + b"a" * 40 + b"\nc")
def differences(data: bytes) -> None:
    """Only signed differences are ever applied, so there is no target for damaged ones."""
    old, _, new = data.partition(b"|")
    assert delta.apply(old, delta.make(old, new)) == new


@target(
    json.dumps(slots.State()._asdict()),
    '{"version": 1, "controller": "", "lease": "r", "typed_period": [null, "2h"], "last": null,'
    '"period": [null, "2027-01-01T00:00:00Z"], "destination": "", "written_bytes": 0,'
    '"cursor": 0, "passed": 0}',
)
def state_files(data: bytes) -> None:
    with redirect_stderr(io.StringIO()):
        slots.read_state(saved(data).rename(slots.STATE).parent)
    with suppress(InputError):
        PlaceFile(saved(data)).read()


@target(b"\xff\xd8\xff\xc0\0\x0b\x08\0\x08\0\x08\1\1\x11\0\xff\xda\0\2scan\xff\xd9\0\0")
def camera_frames(data: bytes) -> None:
    if picture := mjpeg.as_jpeg(data, 8, 8):
        assert mjpeg.as_jpeg(picture, 8, 8) == picture


@target("21.5", '{"a b": {"c,": [1, NaN]}, "number": "x\\n", "": true, "e": 1e999}')
def influx_lines(data: bytes) -> None:
    sample = SampleView(time=NOW, point=0, number=1, node="n", value=data.decode(errors="replace"))
    assert line_protocol.line("lease", sample).count(b"\n") == 1


def same_in_pieces(make: Callable[[], Callable[[bytes], list[bytes]]], data: bytes) -> None:
    feed, size = make(), 1 + sum(data[:1]) % 16
    pieces = [each for at in range(0, len(data), size) for each in feed(data[at : at + size])]
    assert pieces == make()(data)


@target(xbee_api.encode(b"\x81\0\2(\0hi\x7e\x11") * 2, xbee_api.encode(b"\x89\x7e\0", False) * 2)
def xbee_framing(data: bytes) -> None:
    for escaped in True, False:

        def module(escaped: bool = escaped) -> Callable[[bytes], list[bytes]]:
            receiver = xbee_line.Receiver()
            receiver.escaping = escaped
            return receiver.take

        same_in_pieces(lambda escaped=escaped: xbee_api.XBeeParser(escaped).feed, data)
        same_in_pieces(module, data)
        if frame := data[: xbee_api.MAX_DATA_BYTES]:
            assert xbee_api.XBeeParser(escaped).feed(xbee_line.framed(frame, escaped)) == [frame]
            assert module()(xbee_api.encode(frame, escaped)) == [frame]


@target(slip_line.framed(FRAME) + b"text\n" + slip.encode(b"!R\1\0\1"))
def slip_framing(data: bytes) -> None:
    same_in_pieces(lambda: slip.SlipParser().feed, data)
    slip_line.Receiver().take(data, 0, 1e-4)
    if packet := data[:70]:
        assert slip.SlipParser().feed(slip_line.framed(packet)) == [packet]
        assert slip_line.Receiver().take(slip.encode(packet), 0, 1e-4) == [packet]
        assert slip.unmask(slip.mask(data[:125])) == data[:125]


def both_ends(kind: str, data: bytes, framed: Target) -> None:
    """Sound frames of any content, to a running driver and to its module."""
    clock = VirtualClock()
    port = make_module(kind, clock, Air(clock, 10), "n", (0, 0, 0)).port()
    radio = make_radio(kind, clock, port, RadioSettings(1))
    radio.open(lambda *_: None)
    while not radio.is_ready:
        clock.advance(0.5)
    radio.send(2, b"hi", lambda _: None)
    for piece in data.split(b"|"):
        (port.receive if piece[:1] == b"<" else port.write)(framed(piece[1:]))
        clock.advance(0.02)
    clock.advance(1)


@target(b"<\x89\1\2|<\x81\0\2(\0hi|<\x88\1MY\0\0\1|<\x8a\0", b">\1\1\0\2\0hi|>\x08\1BD\3|>\x08\1FR")
def xbee_dialogue(data: bytes) -> None:
    both_ends("xbee", data, xbee_api.encode)


@target(b"<!R\1\2\1|<" + FRAME + b"|<!M12345678", b">!S\1\0" + FRAME + b"|>!V\0\1\0\x0c|>?V\0\3")
def slip_dialogue(data: bytes) -> None:
    both_ends("slip", data, slip.encode)


@target(
    *("22:00", "tomorrow at 6pm", "fri 10:30 Europe/Paris", "2027-10-31T02:30:00.5+01:00", "now"),
    *("3rd March 2027 noon", "Mar 28, 2027 02:30 Z", "1.3.2027 9:00 -0500", "in 1h 30.5 min"),
)
def times(data: bytes) -> None:
    text = data.decode(errors="replace")
    typed.has_own_zone(text)
    try:
        seconds = typed.parse_duration(text)
    except ValueError:
        pass
    else:
        seconds = min(seconds, 1e12)  # no request is longer
        again = typed.parse_duration(typed.format_duration(seconds))
        assert math.isclose(again, seconds, rel_tol=0.05, abs_tol=0.5)
    try:
        found = typed.parse_moment(text, "Europe/Paris", NOW, date_is_enough=True)
    except ValueError:
        return
    if found.year > 1972:  # until then, some zones were seconds off the minute
        assert typed.parse_moment(found.isoformat(), now=NOW).timestamp() == found.timestamp()


@target("2h|now", "yesterday|07:49", "3 days ago|2027-03-27 11:00 Europe/Paris", "mon 9am|12:00")
def periods(data: bytes) -> None:
    since, _, until = data.decode(errors="replace").partition("|")
    for follow in False, True:
        with suppress(InputError):
            period = Period.parse(since or None, until or None, NOW, follow=follow)
            period.query()
            assert period.unix_s[0] < period.unix_s[1]


@target(
    "a = 1 # x\n\"b.c\".d = [1.5, [], { e = '''\n]''', 'f' = \"\\\"\" }]\n[t.u]\nv = 07:32:00\n",
    '[[n]]\nid = """a\\\n"""\n[[n]]\n[n.own]\nx = -inf\n[[n.own.deep]]\n"" = true\n',
    "a = 'é'\r\n".encode("utf-16"),
)
def toml(data: bytes) -> None:
    def walk(value: Any, path: list[str | int]) -> None:
        assert not path or document.at_line(path)
        if isinstance(value, dict | list):
            for key, each in value.items() if isinstance(value, dict) else enumerate(value):
                walk(each, [*path, key])

    with suppress(toml_text.ConfigError):
        document = toml_text.read_toml(saved(data))
        document.at_line(["absent"])
        walk(document, [])


@target(
    "src,dst,pdr,rssi\ns,a,0.85,-70.5\na,s,1,\n",
    "sep=;\nMay\nFrom;To;PDR (%);channel\ns;A;85,5;11-26\n# x\na;s;100 %;[11,12]\n",
    '{"channels": [12]}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'
    "2024-05-06 10:00:00,s,a,12,-70,0.9,100\n2024-05-06T10:05:00Z,s,b,12,-7,1,10\n17,1,s,12,,1,1\n",
    "s a 0.5 -80\n1 s 1 -60\n",
)
def links(data: bytes) -> None:
    with suppress(InputError):
        read_links_by_channel(saved(data), SITE)
    try:
        table = read_links(saved(data), SITE)
    except InputError:
        return
    assert all(0 <= pdr <= 1 and math.isfinite(rssi or 0) for pdr, rssi in table.values())
    rows = [(*pair, each.pdr) for pair, each in table.items()]
    again = read_links(saved(links_csv(rows)), SITE)
    assert alike(tuple(rows), tuple((*pair, each.pdr) for pair, each in again.items()))


@target(
    'id,x_cm,y (ft),z\nb,1.5,"-2,5",3 m\nc,1e2,4,\n',
    "Lab\nname;lat;lon\nb;45°0'3.6\"N;7,001\nc;45;7 W\n# d;1;2\n",
    "b 1 2\nc 3 4 # door\n",
    'id;x;y;Sensors;Mains;Battery (Wh);RAM;link;sink;baud\nb;0;0;"t, cam";no;9,5;1 GB;ip;x;9600\n',
    '{"nodes": [{"id": "b", "pos": [1, 2], "sensors": ["t"], "mains": true, "idle_w": 1e-3}]}',
    '{"b": [1, 2], "c": {"x": 3, "y": "4"}}',
    '{"id": ["b"], "x": [1], "y": [2]}\n',
    '[{"type": "Feature", "id": "b", "geometry": {"type": "Point", "coordinates": [7, 45]}}]',
)
def positions(data: bytes) -> None:
    try:
        text = import_site(saved(data), ["b"], "lab", Hints(), lambda _: None)
    except InputError:
        return
    read_site(saved(text))


@target(
    "time,value\n0,21.5\n10,\n20,-3e1\n",
    "Log\nTime;light (lx);note\n2024-05-06 10:00:00;1,5;a\n2024-05-06T10:05Z;NaN;\n",
    "light\n1\n2\n",
)
def recordings(data: bytes) -> None:
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        read_recording(saved(data), "light")


def workbook_with(cells: bytes) -> bytes:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in blank_workbook().items():
            archive.writestr(name, re.sub(rb"<sheetData.*(?=<pageM)", lambda _: cells, content))
    return file.getvalue()


@functools.cache
def blank_workbook() -> dict[str, bytes]:
    openpyxl.Workbook().save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@target(
    "<sheetData><row>"
    + "".join(f'<c t="str"><v>{word}</v></c>' for word in ("id", "x", "y", "mains", "idle_w"))
    + '</row><row r="3" hidden="1"><c t="str"><v>b</v></c><c s="0"><v>1.5</v></c>'
    '<c><f>B3</f><v>2</v></c><c t="b"><v>1</v></c><c r="E3"><v>1E-3</v></c>'
    '<c t="d"><v>2024-05-06</v></c><c><f t="array" ref="G3">1</f></c></row></sheetData>'
    '<mergeCells><mergeCell ref="D3:D4"/></mergeCells>'
)
def workbooks(data: bytes) -> None:
    """The bytes are a sheet's XML, as hardly any change leaves a zip file sound."""
    positions(workbook_with(data))


def fuzz(name: str, cpu_s: float) -> None:
    """Ends the process, as libFuzzer never returns."""
    check, seeds = TARGETS[name]
    findings: dict[str, bytes] = {}
    runs, end_s = 0, time.process_time() + cpu_s

    def run(data: bytes) -> None:
        nonlocal runs
        runs, started_s, place = runs + 1, time.process_time(), None
        try:
            check(data)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}"
        if time.process_time() > started_s + SLOW_S:
            place = "slow"
        if place and len(data) < len(findings.get(place, data + b" ")):
            findings[place] = data
        if started_s > end_s:
            print(f"{name}: {runs:,} executions, {len(findings)} findings", flush=True)
            for place, shortest in findings.items():
                print(f"  {place}: {shortest!r}", flush=True)
            os._exit(bool(findings))

    structlog.configure(logger_factory=structlog.ReturnLoggerFactory(), processors=[lambda *_: ""])
    Path("corpus").mkdir()
    for number, seed in enumerate(seeds):
        Path("corpus", str(number)).write_bytes(seed)
    atheris.Setup([name, "corpus", "-seed=1", "-max_len=1500", "-timeout=120"], run)
    atheris.Fuzz()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(TARGETS)}; default: all")
    parser.add_argument("--cpu-s", type=float, default=60, help="for each target")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - TARGETS.keys():
        parser.error(f"no target {unknown.pop()!r}")
    if options.inside:
        os.chdir(options.inside)
        fuzz(options.names[0], options.cpu_s)
    failed = False
    for name in options.names or TARGETS:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "benchmarks.fuzz", name, f"--cpu-s={options.cpu_s}"]
            done = subprocess.run([*command, "--inside", folder], capture_output=True, text=True)
        print(done.stdout or f"{name} died:\n{done.stderr[-3000:]}", end="", flush=True)
        failed |= bool(done.returncode)
    sys.exit(failed)


if __name__ == "__main__":
    main()
