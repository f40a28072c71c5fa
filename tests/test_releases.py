"""What each release stored and said must still be read. Never edit a folder under fixtures/."""

import gzip
import json
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from controller.bridge.layout import Layout
from controller.inputs.files import read_request, read_site
from controller.service import upkeep_calls
from controller.service.storage.journal import EventFilter
from controller.upkeep_views import Update
from firmware_stubs.board import DataSheet, Field
from firmware_stubs.node import SimulatedNode
from node_agent import __version__, slots
from node_agent.agent import Agent
from node_agent.paced_clock import VirtualClock
from node_agent.protocol import binary_codec, json_codec, topics
from node_agent.protocol.messages import Ack, BatchAck, Command, Samples
from node_agent.radio import frames, session
from node_agent.radio.conversation import Conversation
from node_agent.upkeep import delta, image, manifest
from tests.support.counting import CountingRunner
from tests.support.feeds import Stored
from tests.support.freeze import CODE, NEW_AGENT, OLD_AGENT, booked, lasting

RELEASES = sorted((Path(__file__).parent / "fixtures").iterdir())
SINCE_0_2, SINCE_0_3 = RELEASES[1:], RELEASES[2:]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def read_json(path):
    return json.loads(path.read_text())


def transcript(release):
    return [json.loads(line) for line in (release / "transcript.jsonl").read_text().splitlines()]


def test_this_release_has_its_folder():
    assert __version__ in [path.name for path in RELEASES]


def test_its_database_opens_whole_and_its_leases_run(release, make_rig, tmp_path):
    (tmp_path / "state-0").mkdir()
    for packed in release.glob("state.*.gz"):
        (tmp_path / "state-0" / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    expected, rig = read_json(release / "expected.json"), make_rig(read_site(release / "site.toml"))
    rig.wall_offset_s += rig.controller.clock.now_s() - rig.clock.time()  # on from where it stopped
    status, controller = rig.status(), rig.controller

    for old, lease in zip(expected["applications"], status.applications, strict=True):
        now = lasting(lease)
        assert now["data"]["dropped"] == old.pop("data")["dropped"]
        assert {key: now[key] for key in old} == old
        hosts = {(n, host) for n, host in enumerate(lease.hosts) if host}
        senders = {(each["point"], each["node"]) for each in expected["samples"][lease.id]}
        placed = expected["placed"][lease.id] if "placed" in expected else hosts | senders
        assert rig.lease(lease.id).placed == set(map(tuple, placed))
        samples = [sample.model_dump(mode="json") for sample in rig.page(lease.id).samples]
        assert samples[: len(expected["samples"][lease.id])] == expected["samples"][lease.id]
    assert {node.id: node.ledger_j for node in status.nodes} == pytest.approx(
        expected["ledger_j"], abs=1
    )
    assert [node.id for node in status.nodes if node.drained] == ["nœud 4"]
    assert controller.tenants.holder_of(expected["token"]) == "ada"
    assert controller.tenants.view("ada").quota.model_dump() == expected["ada"]["quota"]
    assert controller.tenants.view("ada").used_j == pytest.approx(expected["ada"]["used_j"], abs=1)
    assert len(controller.journal.page(EventFilter(), 0).events) == expected["events"]
    assert rig.runners["b"].runs[0].code == CODE

    if release in SINCE_0_2:
        for name, lines in expected["logs"].items():
            assert [line.model_dump(mode="json") for line in rig.log(name)][: len(lines)] == lines
            assert [[n, data.hex()] for n, data in rig.files(name)] == expected["files"][name]
        assert booked(controller) == expected["booked"]
    if release in SINCE_0_3:
        assert controller.tenants.is_operator("olga")
        assert controller.tenants.holder_of(expected["operator_token"])
        jobs = [job.model_dump(mode="json") for job in upkeep_calls.read(controller)]
        assert all(
            old.items() <= now.items() for old, now in zip(expected["jobs"], jobs, strict=True)
        )


@pytest.mark.parametrize("release", SINCE_0_2, ids=lambda path: path.name)
def test_its_request_file_means_the_same(release):
    now = read_request(release / "request.toml").model_dump(mode="json")
    assert read_json(release / "expected.json")["request"].items() <= now.items()


@pytest.mark.parametrize("release", SINCE_0_2, ids=lambda path: path.name)
def test_what_its_agent_saved_on_the_card_is_taken_up(release):
    card, clock, sent = read_json(release / "card.json"), VirtualClock(), []
    link = SimpleNamespace(open=Agent.connected, send=sent.append)
    node = SimulatedNode(Field(clock), DataSheet("b", (0, 0, 0), None), link, clock)
    node.sd_card.files = {name: bytes.fromhex(content) for name, content in card["files"].items()}
    node.power_on()
    clock.advance(1)
    (task,) = node.agent.tasks.values()
    assert (task.spec.request, int(task.handover().checkpoint)) == ("moved", card["count"])
    batch = next(message for message in sent if isinstance(message, Samples))
    assert [int(sample.value) for sample in batch.samples][-3:] == [
        card["count"] - n for n in (2, 1, 0)
    ]


@pytest.mark.parametrize("release", SINCE_0_2, ids=lambda path: path.name)
def test_its_beacons_and_its_bridges_messages_read_the_same(release):
    mesh = read_json(release / "mesh.json")
    packed, *fields = mesh["beacon"]
    assert list(frames.parse(bytes.fromhex(packed))) == fields
    assert {"plan", "survey", "bridge", "reached"} <= {each["type"] for each in mesh["bridging"]}
    for old in mesh["bridging"]:
        now = json_codec.encode(json_codec.decode_bridging(json.dumps(old).encode()))
        for key, value in old.items():
            new = json.loads(now)[key]
            assert value.items() <= new.items() if isinstance(value, dict) else value == new


def test_its_messages_read_the_same_in_both_encodings(release):
    for line in transcript(release):
        message = json_codec.decode(json.dumps(line["message"]).encode())
        assert binary_codec.decode(bytes.fromhex(line["binary"])) == binary_codec.decode(
            binary_codec.encode(message)
        )
        assert line["topic"].startswith(topics.up("Café lab", "")[:-3])


@pytest.mark.parametrize("node", "ab")
def test_todays_agent_obeys_its_commands_as_its_agent_did(release, node, tmp_path, events):
    clock, sent = VirtualClock(), []
    board = Field(clock).add(DataSheet(node, (0, 0, 0), None))
    agent = Agent(node, clock, board, sent.append, runner=CountingRunner(tmp_path, clock))
    lines = [line for line in transcript(release) if topics.node_of(line["topic"]) == node]
    messages = [json_codec.decode(json.dumps(line["message"]).encode()) for line in lines]
    for command in (message for message in messages if isinstance(message, Command)):
        agent.receive(replace(command, boot=agent.boot))

    def answers(said):
        acks = (message for message in said if isinstance(message, Ack))
        return [(a.seq, a.error, a.report.awake, a.report.route, a.report.running) for a in acks]

    assert len(answers(sent)) > 5
    assert answers(sent) == answers(messages)


def test_its_radio_nodes_keep_their_addresses_keys_and_frames(release):
    mesh, delivered = read_json(release / "mesh.json"), []
    assert (
        Layout(read_site(release / "site.toml").with_link("radio")).addresses == mesh["addresses"]
    )
    key = session.node_key(mesh["secret"].encode(), "a")
    hello, welcome, *parts = (
        frames.parse(bytes.fromhex(each))
        for each in (mesh["hello"], mesh["welcome"], *mesh["receipt"])
    )
    own = session.read_hello(key, hello.body)
    agreed = session.Session(key, own, session.read_welcome(key, own, welcome.body), at_node=True)
    conversation = Conversation(
        VirtualClock(), agreed, lambda *_: False, delivered.append, lambda: 5, lambda: 0
    )
    assert all(agreed.is_authentic(part.body) and conversation.receive(part.body) for part in parts)
    assert delivered == [BatchAck(1, 300)]


@pytest.mark.parametrize("release", SINCE_0_3, ids=lambda path: path.name)
def test_its_encrypted_frames_read_the_same(release):
    hello, welcome, *sealed = map(bytes.fromhex, read_json(release / "mesh.json")["encrypted"])
    key = session.node_key(b"secret", "a")
    own = session.read_hello(key, hello, encrypted=True)
    nonces = own, session.read_welcome(key, own, welcome, encrypted=True)
    for frame, at_node in zip(sealed, (False, True), strict=True):
        reader = session.Session(key, *nonces, at_node=at_node, encrypted=True)
        assert reader.unseal(frame) == b"a sample"


@pytest.mark.parametrize("release", SINCE_0_3, ids=lambda path: path.name)
def test_its_signed_update_is_taken_and_its_board_starts_the_slot_that_it_kept(release, tmp_path):
    shutil.unpack_archive(release / "board.tar.gz", tmp_path)
    update = Update.model_validate(read_json(release / "update.json"))
    signed = manifest.verified(
        update.manifests["a"], tmp_path / manifest.KEY_FILE, "default", "a", 0
    )
    new = delta.apply(image.pack(OLD_AGENT), update.payloads[-1])
    assert (new, image.digest(new)) == (image.pack(NEW_AGENT), signed.agent)

    factory = tmp_path / slots.PROGRAM, tmp_path / slots.CONFIG
    slot, alarm_s = slots.choose(tmp_path / slots.FOLDER, *factory, is_start=True)
    assert (image.pack(image.read_zipapp(slot / slots.PROGRAM)), alarm_s) == (new, 0)


@pytest.mark.parametrize("release", SINCE_0_3, ids=lambda path: path.name)
def test_its_feed_goes_on_from_its_place(release, tmp_path, capfd):
    with Stored(1, 2, 3, 4) as stored:
        stored.feed(place=Path(shutil.copy(release / "feed.place", tmp_path)))
    assert [json.loads(line)["value"] for line in capfd.readouterr().out.splitlines()] == ["4"]
