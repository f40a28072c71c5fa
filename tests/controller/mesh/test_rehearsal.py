import itertools
import json

import pytest

from controller.inputs.links import links_csv
from controller.model.network import Network
from controller.model.radio_link import usable_bps
from controller.model.site import Measurement
from controller.testbed.rehearsal import rehearsal
from node_agent.radio import beacons, timing
from node_agent.radio.frames import BEACON_BYTES
from tests.support.buildings import close_together, corridor, table
from tests.support.processes import vsn
from tests.support.sites import write_site

pytestmark = pytest.mark.usefixtures("events")


@pytest.mark.parametrize(("module", "seed"), [("xbee", 1), ("slip", 2)])
def test_a_building_carries_what_it_grants(module, seed):
    site, air = corridor(16, seed)
    site = site.with_module(module)
    truth = Network(site.with_link_table(air))
    with rehearsal(site, air, seed) as rehearsed:
        result = rehearsed.run(300)
    assert result.unreachable == truth.unreachable() == ["n15"]
    assert result.mean_hops > 1.5 * Network(site).hops.mean()
    assert (result.nodes, result.online, result.leases) == (15, 14, 14)
    assert result.online_s < 600
    assert result.delivered >= 0.99
    assert result.granted_bps > 3000
    assert result.falsely_offline == result.degraded == []


def test_on_steady_air_no_node_changes_parent_twice_in_half_an_hour():
    site, air = corridor(10, seed=3)
    with rehearsal(site.with_module("slip"), air, 1) as rehearsed:
        result = rehearsed.run(1800)
    assert (result.most_parent_changes <= 1, result.delivered >= 0.99) == (True, True)


def test_an_overloaded_site_is_reported_as_one(mocker):
    mocker.patch("controller.model.radio_link.USABLE_SHARE", 2)
    with rehearsal(close_together("sa"), table(("s", "a", 1)), 0) as rehearsed:
        result = rehearsed.run(200)
    assert result.delivered < 0.6
    assert result.degraded == ["a"]


def test_a_site_where_nobody_is_heard_has_no_figures():
    with rehearsal(close_together("sab"), table(("a", "b", 1)), 0) as rehearsed:
        result = rehearsed.run(60)
    assert (result.unreachable, result.online_s, result.delivered) == (["a", "b"], None, None)


def test_beacons_keep_to_their_share_where_all_hear_all(make_rig, mocker):
    rig = make_rig(close_together([f"n{n}" for n in range(30)], sensing_range_m=1), air=None)
    heard = mocker.spy(rig.bridges["n0"]._beacons, "hear")

    def share(seconds):
        heard.reset_mock()
        rig.run(seconds)
        return heard.call_count * timing.serial_s("xbee", 115_200, BEACON_BYTES) / seconds

    assert beacons.SURVEY_SHARE / 4 < share(60) <= beacons.SURVEY_SHARE
    rig.until(lambda: not rig.controller.mesh.is_surveying)
    assert beacons.STEADY_SHARE / 4 < share(200) <= beacons.STEADY_SHARE


def test_the_command_repeats_itself_and_only_the_air_sees_the_links(tmp_path):
    site = write_site(tmp_path / "site.toml", close_together("sabc"))
    air = table(("s", "a", 0.9), ("a", "b", 0.9))
    (tmp_path / "air.csv").write_text(links_csv((*pair, link.pdr) for pair, link in air.items()))
    command = ["site", "rehearse", site, "--air", tmp_path / "air.csv", "--minutes", "1"]
    first, again = (vsn(*command, "--json", env={"PYTHONHASHSEED": n}).stdout for n in "12")
    assert first == again != vsn(*command, "--json", "--seed", "1").stdout
    result = json.loads(first)
    assert (result["nodes"], result["online"], result["unreachable"]) == (3, 2, ["c"])
    assert (result["mean_hops"], result["delivered"] >= 0.99) == (1.5, True)
    assert "never heard: c" in vsn(*command, "--radio", "slip").stdout


def test_the_command_gives_each_channel_its_own_air_if_the_mesh_chooses(tmp_path):
    site = close_together("sa")
    site = site.model_copy(update={"radio": site.radio.model_copy(update={"channel": "auto"})})
    rows = [f"{way},{on}" for way in ("s,a", "a,s") for on in ("12,0.6", "25,1")]
    (tmp_path / "air.csv").write_text("\n".join(["src,dst,channel,pdr", *rows]))
    command = "site", "rehearse", write_site(tmp_path / "site.toml", site), "--minutes", "1"
    result = json.loads(vsn(*command, "--air", tmp_path / "air.csv", "--json").stdout)
    assert (result["channel"], result["granted_bps"] > 20_000) == (25, True)


def test_a_crowd_of_hidden_senders_is_granted_less_and_does_not_jam_the_air():
    """Each reaches the sink, and half of the others too weakly for carrier sense."""
    names = [f"n{number}" for number in range(31)]
    air = {}
    for (a, first), (b, second) in itertools.permutations(enumerate(names), 2):
        is_near = not (a and b) or (a + b) % 2 == 0
        air[first, second] = Measurement(1, -60) if is_near else Measurement(0.5, -90)
    with rehearsal(close_together(names), air, 0) as rehearsed:
        result = rehearsed.run(120)
    assert (result.delivered >= 0.99, result.falsely_offline) == (True, [])
    assert 10_000 < result.granted_bps < 0.7 * usable_bps("xbee", 115_200)
