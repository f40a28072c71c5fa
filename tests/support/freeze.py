"""Writes what a release stores and says into its folder of fixtures, just before it is released.

    python -m tests.support.freeze tests/fixtures/VERSION

Put the files that people write there first: site.toml, its links, and request.toml.
"""

import gzip
import json
import shutil
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import structlog

from controller.bridge.layout import Layout
from controller.inputs.files import read_request, read_site
from controller.service import calendar, operations, upkeep_calls
from controller.service.storage.journal import EventFilter
from controller.upkeep_views import NewJobs
from controller.views import NewMaintenance, NewSeason, Quota
from node_agent.protocol import binary_codec, json_codec, topics
from node_agent.protocol.messages import Downward
from node_agent.radio import session
from node_agent.radio.frames import Beacon
from tests.support.feeds import Stored
from tests.support.rig import Rig
from tests.support.sites import AT_A, HOUR, MIDDLE, program, request
from tests.support.updates import Deployment

CODE = b"print(1)\n"
OLD_AGENT, NEW_AGENT = ({"__main__.py": b"# the agent\n" * 9 + end} for end in (b"", b"pass\n"))
# These change with the passing of time, or with a restart of the agents.
PASSING = {"remaining_s", "starts_in_s", "ends_in_s"}
PASSING |= {"last_error_age_s", "last_sample_age_s", "last_sample_at"}


def lasting(lease):
    return lease.model_dump(
        mode="json", exclude=dict.fromkeys(PASSING, True) | {"handovers": {"__all__": {"in_s"}}}
    )


def booked(controller):
    view = calendar.calendar(controller, 30 * 86_400, "operator").model_dump(mode="json")
    return {
        "maintenance": [
            [each[key] for key in ("id", "nodes", "start", "end", "note")]
            for each in view["maintenance"]
        ],
        "service_at": view["season"]["service_at"],
    }


def live_a_day(rig):
    controller = rig.controller
    token = controller.tenants.issue("ada", Quota(points=5, energy_j=90_000))
    operations.start_season(controller, NewSeason(service_in_s=900 * HOUR))
    rig.submit(request("done", (0, 0), duration_s=2.5), settle_s=5)
    rig.set_drained("b", True)
    rig.submit(program("moved", MIDDLE, code=CODE), tenant="ada", settle_s=3)
    rig.set_drained("b", False)
    rig.submit(request("camera", AT_A), keep_alive_s=HOUR)
    rig.extend("moved", 600, tenant="ada")
    rig.update(program("moved", MIDDLE, code=CODE, settings={"gain": 2}), tenant="ada")
    run = rig.runners["b"].runs[-1]
    run.send_file("door.png", bytes(range(256)))
    run.listener.on_log(["naïve warning"])
    run.listener.on_sample(b"\xff\x00")
    rig.submit(request("waiting", AT_A), queue_s=9 * HOUR)
    rig.submit(request("nightly", "b", start_in_s=10 * HOUR, every_s=24 * HOUR, times=3))
    rig.submit(request("long", (300, 0), duration_s=60 * HOUR))
    rig.submit(request("dropped", (0, 0)))
    rig.cancel("dropped")
    start = datetime.fromtimestamp(controller.clock.wall_s() + 100 * HOUR, UTC)
    visit = NewMaintenance(nodes=["a"], start=start, duration_s=HOUR, note="new antenna")
    operations.book_maintenance(controller, visit)
    rig.set_drained("nœud 4", True)
    upkeep_calls.order(controller, NewJobs(kind="log", nodes=["s"]))
    rig.run(10)
    return token


def expectations(rig, token):
    status, controller = rig.status(), rig.controller
    operator_token = controller.tenants.issue("olga", Quota(), is_operator=True)
    names = [lease.id for lease in status.applications]
    controller.bookings.commit(controller.bookings.ledger)  # with the time, for lack of an uptime
    controller.flush()
    rig.store_all()
    return {
        "token": token,
        "operator_token": operator_token,
        "jobs": [job.model_dump(mode="json") for job in upkeep_calls.read(controller)],
        "applications": [lasting(lease) for lease in status.applications],
        "placed": {name: sorted(rig.lease(name).placed) for name in names},
        "ledger_j": {node.id: node.ledger_j for node in status.nodes},
        "samples": {n: [s.model_dump(mode="json") for s in rig.page(n).samples] for n in names},
        "logs": {n: [line.model_dump(mode="json") for line in rig.log(n)] for n in names},
        "files": {n: [[name, data.hex()] for name, data in rig.files(n)] for n in names},
        "booked": booked(controller),
        "events": len(controller.journal.page(EventFilter(), 0).events),
        "ada": controller.tenants.view("ada").model_dump(mode="json"),
    }


def said(site, node, message):
    topic = topics.down if isinstance(message, Downward) else topics.up
    return {
        "topic": topic(site.name, node),
        "message": json.loads(json_codec.encode(message)),
        "binary": binary_codec.encode(message).hex(),
    }


def card_of_a_stopped_node(rig):
    """With a checkpoint, and samples that no controller has taken."""
    rig.run(5)
    rig.nodes["b"].power_off(in_order=True)
    files = {name: content.hex() for name, content in rig.nodes["b"].sd_card.files.items()}
    return {"files": files, "count": rig.runners["b"].runs[-1].count}


def on_the_radio(site, scratch):
    """One message of each kind that passes between the controller, bridges and radio nodes."""
    kinds = {}

    class Overheard(Rig):
        def _relay(self, message, take):
            kinds[type(message)] = json.loads(json_codec.encode(message))
            super()._relay(message, take)

    rig = Overheard(site, scratch / "radio", [])
    rig.controller.mesh.order_survey()
    rig.run(900)  # through a choice of the channel
    rig.stop_controller()
    return list(kinds.values())


def encrypted_session():
    """A handshake, and one frame each way."""
    key, nonces = (
        session.node_key(b"secret", "a"),
        (bytes(range(n, n + session.NONCE_BYTES)) for n in (0, 50)),
    )
    own, bridges = nonces
    ends = (
        session.Session(key, own, bridges, at_node=flag, encrypted=True) for flag in (True, False)
    )
    hello, welcome = (
        session.hello(key, own, encrypted=True),
        session.welcome(key, own, bridges, encrypted=True),
    )
    return [each.hex() for each in (hello, welcome, *(end.seal(b"a sample") for end in ends))]


def freeze_an_update(site, folder, scratch):
    """The file that an operator has signed, and the files of a board that has kept that update."""
    rig = Rig(site, scratch / "updated", [])
    deployment = Deployment(rig, scratch / "deployment", OLD_AGENT)
    deployment.send(deployment.sign(NEW_AGENT), "a")
    rig.until(lambda: not rig.controller.upkeep.jobs.open)
    rig.stop_controller()
    shutil.copy(deployment.folder / "update.json", folder)
    shutil.make_archive(folder / "board", "gztar", deployment.folder / "nodes/a")


def freeze_a_feed(folder):
    """The place of a feed that has printed three samples."""
    (place := folder / "feed.place").unlink(missing_ok=True)
    with Stored(1, 2, 3) as stored:
        stored.feed(place=place)
    place.with_name(f"{place.name}.lock").unlink()


def freeze(folder, scratch):
    def write(name, data):
        (folder / name).write_text(json.dumps(data, indent=1, ensure_ascii=False) + "\n")

    site = read_site(folder / "site.toml")
    rig = Rig(site, scratch / "state", [], "priced")
    with rig.controller.journal.recording():
        expected = expectations(rig, live_a_day(rig))
    rig.stop_controller()  # as a kill would, so that the write-ahead log holds the latest changes
    for path in (rig.state / "state.db", rig.state / "state.db-wal"):
        (folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    lines = (json.dumps(said(site, *each), ensure_ascii=False) for each in rig.transcript)
    (folder / "transcript.jsonl").write_text("\n".join(lines) + "\n")
    request_read = read_request(folder / "request.toml").model_dump(mode="json")
    write("expected.json", expected | {"request": request_read})
    write("card.json", card_of_a_stopped_node(rig))

    radio, beacon = site.with_link("radio"), Beacon(7, 300, 12, 0.25, 2.5)
    frames = json.loads((folder.parent / "0.1.0/mesh.json").read_text())  # they have not changed
    frames |= {"addresses": Layout(radio).addresses, "beacon": [beacon.pack().hex(), *beacon]}
    frames["encrypted"] = encrypted_session()
    write("mesh.json", frames | {"bridging": on_the_radio(radio, scratch)})
    freeze_an_update(site, folder, scratch)
    freeze_a_feed(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, structlog.testing.capture_logs():
        freeze(Path(sys.argv[1]), Path(temporary))
