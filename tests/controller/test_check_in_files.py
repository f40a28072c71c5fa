"""Check-ins in a site file: the board's figures, the idle life, the warnings, and a rehearsal."""

import pytest

from controller.inputs.files import read_site
from controller.inputs.positions.keys import factor, key_heading
from controller.inputs.writing import site_toml
from controller.model.idle_life import idle_life
from controller.testbed.rehearsal import rehearsal
from tests.support.sites import chain

BLACK = {"board": "beaglebone-black", "check_in_s": 3600}


def test_a_board_with_check_ins_suspends_unless_the_file_says_otherwise(tmp_path):
    site = chain(**BLACK, nodes={"b": {"check_in_s": 0}, "c": {"sleep_w": 1.4, "wake_j": 0}})
    assert [(n.sleep_w, n.wake_j) for n in site.nodes[1:]] == [(0.25, 1), (1.4, 0), (1.4, 0)]
    (tmp_path / "site.toml").write_text(site_toml(site))
    assert read_site(tmp_path / "site.toml").nodes == site.nodes


def test_a_node_that_opts_out_of_check_ins_inherits_no_saving(tmp_path):
    nodes = {"b": {"check_in_s": 0}, "c": {"check_in_s": 0, "sleep_w": 0.03}}
    site = chain(check_in_s=600, idle_w=1.1, sleep_w=0.03, wake_j=66, boot_s=60, nodes=nodes)
    figures = [(n.sleep_w, n.wake_j, n.boot_s) for n in site.nodes[1:]]
    assert figures == [(0.03, 66, 60), (1.1, 0, 0), (0.03, 0, 0)]
    (tmp_path / "site.toml").write_text(site_toml(site))
    assert read_site(tmp_path / "site.toml").nodes == site.nodes


def test_the_idle_life_pays_for_the_check_ins():
    life = idle_life(chain(**BLACK))
    (group,) = life.groups
    assert group.life_s == pytest.approx(32_400 / (0.25 + (1 + 1.15 * 20.36) / 3600))
    assert (group.check_in_s, group.unmeasured_board, life.warnings()) == (3600, BLACK["board"], [])


@pytest.mark.parametrize(
    ("keys", "warning", "staying_up"),
    [
        ({"check_in_s": 600}, "so a, c will check in every 10m", []),
        ({"check_in_s": 0}, "a will stay up, to relay", ["a", "b"]),
        ({"boot_s": 1800}, "too short for the boot_s of b", ["a", "b"]),
        ({"check_in_s": 10}, "too short for the radio of a, b, c", []),
        ({"wake_j": 5000}, "saves nothing on b", []),
        ({"check_in_s": 0, "boot_s": 5}, "boot_s has no effect on b", ["a", "b"]),
    ],
)
def test_check_ins_that_will_not_work_as_written_are_warned_of(keys, warning, staying_up):
    life = idle_life(chain(**BLACK, link="radio", nodes={"b": keys}))
    assert warning in " ".join(life.warnings())
    assert [name for g in life.groups if not g.check_in_s for name in g.nodes] == staying_up


def test_a_column_of_check_ins_may_have_a_unit():
    key, unit, _ = key_heading("Check-in (minutes)")
    assert (key, factor(key, unit)) == ("check_in_s", 60)


def test_a_rehearsal_loads_the_mesh_and_then_lets_it_sleep():
    with rehearsal(chain(3, link="radio", check_in_s=100), None, seed=0) as rehearsed:
        result = rehearsed.run(5)
    assert (result.leases, result.falsely_offline, result.stayed_up) == (2, [], {})
    assert [(each.asleep, each.heard) for each in result.check_ins] == [(2, 2)] * 3
    assert all(each.heard_s < each.up_s < 50 for each in result.check_ins)
