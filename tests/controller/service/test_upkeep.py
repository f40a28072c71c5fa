"""Jobs of upkeep from the controller to simulated nodes, whose boot stage and slots are real."""

import asyncio
import hashlib
import random

import pytest

from controller.service import upkeep_calls
from controller.service.leases.tenants import Caller
from controller.service.upkeep.scheduler import MOST_SHARE
from controller.upkeep_views import NewJobs
from node_agent import agent, slots
from node_agent.config import Config
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.limits import UPDATE_STARTS
from node_agent.protocol.messages import Code
from node_agent.upkeep import image
from node_agent.upkeep.linux import LinuxSystem
from tests.support.sites import AT_A, FORK, chain, fork, program
from tests.support.sites import site as site_of
from tests.support.sleeping import down, sleeping_rig, until_down
from tests.support.updates import CONFIG, Deployment

pytestmark = pytest.mark.usefixtures("slow_ticks")

OLD = {"__main__.py": b"print(1)\n", "library": random.Random(0).randbytes(50_000)}
NEW = OLD | {"__main__.py": b"print(2)\n"}
LARGE = NEW | {"more": random.Random(1).randbytes(12_000)}


@pytest.fixture
def rig(make_rig):
    return make_rig(fork(link="ip"))


@pytest.fixture
def site(rig, tmp_path):
    return Deployment(rig, tmp_path / "site", OLD)


def order(rig, kind, name, by="operator"):
    upkeep_calls.order(rig.controller, NewJobs(kind=kind, nodes=[name]), Caller(by))


def job(rig, name):
    return upkeep_calls.read(rig.controller, name)[-1]


def ended(rig, name):
    rig.until(lambda: job(rig, name).state != "open", within_s=1500)
    return job(rig, name)


def sent_bytes(rig):
    return sum(len(chunk.data) for _, chunk in rig.sent(Code) if chunk.is_update)


def test_a_node_reboots_once_through_a_restart_of_the_controller(rig):
    rig.submit(program("count", AT_A))
    order(rig, "reboot", "a")
    rig.run(1)
    rig.restart_controller(after_s=60)
    assert ended(rig, "a").state == "done"
    rig.run(30)
    assert rig.nodes["a"].board.boot_id == "2"
    assert rig.counts("count") == list(range(1, len(rig.counts("count")) + 1))
    assert [each["by"] for each in rig.events if "upkeep." in each["event"]] == ["operator"] * 2


def test_output_comes_in_pieces_over_a_lossy_link_and_stays_out_of_events(rig):
    text = "secret " + random.Random(0).randbytes(14_000).hex()
    rig.nodes["a"].system.read_log = lambda on_done: on_done(True, text)
    rig.nodes["a"].system.check = lambda on_done: on_done(False, "FAIL secret")
    rig.delays = lambda *_: [0.01] * rig.random.choice([0, 1, 1, 1, 2])
    order(rig, "log", "a")
    assert ended(rig, "a").output == text
    order(rig, "check", "a")
    assert (ended(rig, "a").state, job(rig, "a").output) == ("failed", "FAIL secret")
    assert "secret" not in repr(rig.events) + repr(rig.node("a"))


def test_an_older_agent_says_why_it_cannot_take_part(make_rig, mocker):
    mocker.patch.object(agent, "_CAPABILITIES", agent._CAPABILITIES & ~Capability.UPKEEP)
    rig = make_rig(fork(link="ip"))
    order(rig, "reboot", "a")
    assert "0.2 or earlier" in ended(rig, "a").reason
    assert rig.logged("upkeep.failed")


def test_an_agent_that_systemd_does_not_run_refuses_and_says_why(rig, tmp_path):
    async def make():
        return LinuxSystem(Config("lab", "a", None), tmp_path, is_service=False)

    rig.nodes["a"].system.reboot = asyncio.run(make()).reboot
    order(rig, "reboot", "a")
    assert "not run by systemd" in ended(rig, "a").reason


def test_a_job_fails_for_a_node_that_leaves_the_site_file(rig):
    rig.nodes["b"].power_off()
    order(rig, "log", "b")
    rig.change_site(site_of({name: FORK[name] for name in "sa"}, link="ip"))
    rig.run(2)
    assert "out of the site file" in rig.logged("upkeep.failed")[0]["reason"]


def test_a_cancelled_job_does_not_reach_a_node_that_comes_back(rig):
    rig.nodes["a"].power_off()
    rig.run(30)
    order(rig, "reboot", "a")
    assert "offline" in job(rig, "a").reason
    upkeep_calls.cancel(rig.controller, "a")
    rig.nodes["a"].power_on()
    rig.run(30)
    assert (job(rig, "a").state, rig.nodes["a"].board.boot_id) == ("cancelled", "2")


def test_an_update_goes_as_a_difference_and_the_same_one_again_changes_nothing(rig, site):
    rig.submit(program("count", AT_A))
    update = site.sign(NEW, "token = 'secret'")
    site.send(update, "a")
    assert ended(rig, "a").state == "done"
    rig.run(400)  # past the alarm
    assert site.running("a") == (image.pack(NEW), "token = 'secret'")
    assert sent_bytes(rig) < 200
    site.send(update, "a")
    assert ended(rig, "a").state == "done"
    assert len(rig.logged("node.rebooted")) == 1
    assert rig.counts("count") == list(range(1, len(rig.counts("count")) + 1))
    assert "secret" not in repr(rig.events)
    assert not rig.controller.upkeep.jobs.payloads


def test_a_node_refuses_what_is_not_signed_for_it_now(rig, site, tmp_path):
    def refusal(update, manifest=None):
        manifests = {"a": manifest or update.manifests["a"]}
        site.send(update.model_copy(update={"manifests": manifests}), "a")
        return ended(rig, "a").reason

    earlier, update = site.sign(OLD), site.sign(NEW)
    assert "not signed" in refusal(update, update.manifests["a"].replace(b"= 5", b"= 6"))
    assert "is for node b" in refusal(update, update.manifests["b"])
    assert "of the site other" in refusal(site.sign(NEW, site="other"))
    assert "lacks the payload" in refusal(update.model_copy(update={"payloads": [b"another"]}))
    assert not sent_bytes(rig)
    assert not refusal(update)
    assert "older" in refusal(earlier)
    (tmp_path / "site/nodes/a/update-key.toml").write_text(site.authority.trust_toml())
    assert "older" in refusal(update)  # than an installation by cable
    assert site.running("a") == (image.pack(NEW), CONFIG)


def test_an_update_may_not_move_the_checkpoints(rig, site):
    site.send(site.sign(NEW, "programs.cache_dir = '/elsewhere'"), "a")
    assert "cannot change cache_dir" in ended(rig, "a").reason
    assert site.running("a") == (image.pack(OLD), CONFIG)


def test_an_update_that_is_not_used_says_why(rig, site):
    site.send(site.sign(NEW), "a")
    ended(rig, "a")
    own = rig.nodes["a"].system.factory
    files = own / slots.FOLDER, own / slots.PROGRAM, own / slots.CONFIG
    assert "damaged" in slots.why_unused(*files)  # since the boot stage has passed it over
    (own / slots.CONFIG).write_text(f"{CONFIG}# edited")
    assert "has been changed" in slots.why_unused(*files)
    assert slots.why_unused(*files) == ""


def test_a_node_that_does_not_rejoin_goes_back_to_the_last_good_update(rig, site):
    site.send(site.sign(NEW), "a")
    ended(rig, "a")
    site.send(update := site.sign(LARGE), "a")
    rig.until(lambda: rig.nodes["a"].agent is None)
    rig.cut.add("a")
    rig.run(60)
    assert job(rig, "a").reason.endswith("it goes back by itself 15m after the update began")
    rig.run(UPDATE_STARTS * 310 - 40)
    assert site.running("a")[0] == image.pack(NEW)
    rig.cut.clear()
    assert "went back" in ended(rig, "a").reason
    site.send(update, "a")
    assert ended(rig, "a").state == "done"


@pytest.mark.parametrize("stage", ["installing", "on trial"])
def test_an_update_survives_a_power_cut_and_a_restart_of_the_controller(rig, site, stage):
    site.send(site.sign(NEW), "a")
    rig.until(lambda: job(rig, "a").reason == stage)
    rig.reboot("a", in_order=False)
    rig.restart_controller()
    assert ended(rig, "a").state == "done"
    assert site.running("a")[0] == image.pack(NEW)


def test_a_damaged_slot_or_a_new_installation_by_cable_gives_the_factory_pair(rig, site):
    site.send(site.sign(NEW), "a", "b")
    assert ended(rig, "a").state == ended(rig, "b").state == "done"
    (rig.nodes["a"].system.slot / slots.PROGRAM).write_bytes(b"rot")
    (rig.nodes["b"].system.factory / slots.CONFIG).write_text("# by cable")
    for name in "ab":
        rig.reboot(name)
        assert site.running(name)[0] == image.pack(OLD)


def test_on_the_radio_it_keeps_to_its_share_and_resumes(make_rig, tmp_path):
    rig = make_rig(chain(3, link="radio"))
    site = Deployment(rig, tmp_path / "site", OLD)
    site.send(site.sign(LARGE), "b", "a")
    took_s = rig.until(lambda: sent_bytes(rig) > 9000)
    network = rig.controller.bookings.ledger.network
    airtime_s = 8 * 8000 * network.routes[network.index["b"]].airtime_per_bps.max()
    assert airtime_s / took_s < MOST_SHARE
    rig.reboot("b", in_order=False)
    rig.restart_controller()

    def on_trial():
        states = (slots.read_state(rig.nodes[name].system.installation().folder) for name in "ab")
        return sum(bool(state.trial) for state in states)

    rig.until(lambda: on_trial() > 1 or not rig.controller.upkeep.jobs.open)
    assert job(rig, "a").state == job(rig, "b").state == "done"
    assert sent_bytes(rig) < 2 * 12_500 + 4096 + 3 * 1600


def test_a_drained_radio_node_is_updated_at_a_fair_pace(make_rig, tmp_path):
    rig = make_rig(chain(2, link="radio"))
    site = Deployment(rig, tmp_path / "site", OLD)
    rig.set_drained("a", True)
    site.send(site.sign(LARGE), "a")
    assert not rig.controller.bookings.ledger.network.routes[1].links.size
    assert rig.until(lambda: job(rig, "a").state == "done") < 150


@pytest.mark.parametrize(("zeros", "times_sent"), [(4000, 1), (8000, 2)])
def test_a_torn_last_block_is_dropped_and_worse_damage_is_sent_again(rig, site, zeros, times_sent):
    payload = min((update := site.sign(LARGE)).payloads, key=len)
    (folder := rig.nodes["a"].system.installation().folder).mkdir()
    torn = payload[: 9000 - zeros] + bytes(zeros)
    (folder / f"{hashlib.sha256(payload).hexdigest()}.payload").write_bytes(torn)
    site.send(update, "a")
    assert ended(rig, "a").state == "done"
    assert sent_bytes(rig) == times_sent * len(payload) - (9000 - 4096)


def test_an_update_waits_for_a_sleeping_node_which_then_sleeps_again(make_rig, tmp_path):
    rig = sleeping_rig(make_rig)
    site = Deployment(rig, tmp_path / "site", OLD)
    site.send(site.sign(NEW), "a")
    assert "check-in" in job(rig, "a").reason
    rig.until(lambda: job(rig, "a").reason == "on trial")
    assert down(rig) == {"b"}
    assert ended(rig, "a").state == "done"
    until_down(rig)
