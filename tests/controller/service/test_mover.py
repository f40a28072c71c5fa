"""Drains, new batteries and edits of the site."""

import pytest

from controller.errors import InputError, NotFoundError
from controller.service import operations
from tests.support.sites import AT_A, FORK, MIDDLE, chain, fork, request, site


def counted(rig, name):
    return [int(sample.value) for sample in rig.page(name).samples]


def test_a_drain_hands_points_over_and_lasts_until_resumed(make_rig):
    rig = make_rig(fork())
    rig.submit(request("r", MIDDLE).with_code(b"code"), settle_s=5)
    assert [move.target for move in rig.set_drained("a", True)] == ["b"]
    rig.run(5)
    assert (rig.running(), counted(rig, "r")[:9]) == ({"b": [("r", 0)]}, list(range(1, 10)))
    assert not rig.lease("r").interrupted
    rig.restart_controller()
    assert "a is drained" in rig.submit(request("next", AT_A)).reason
    assert rig.set_drained("a", False) == []
    assert rig.submit(request("next", AT_A)).admitted


def test_a_drain_names_the_nodes_that_it_cuts_off(make_rig):
    rig = make_rig(chain())
    steps = [("b", True), ("a", True), ("b", False)]
    changes = [operations.set_drained(rig.controller, *step) for step in steps]
    assert [change.cut_off for change in changes] == [["c"], [], []]


def test_a_point_that_a_drain_leaves_without_a_host_resumes_from_its_checkpoint(make_rig):
    rig = make_rig(fork())
    rig.submit(request("r", AT_A).with_code(b"code"), settle_s=5)
    rig.set_drained("a", True)
    rig.run(20)
    assert (rig.lease("r").state, rig.running()) == ("degraded", {})
    rig.set_drained("a", False)
    rig.run(5)
    assert counted(rig, "r")[:9] == list(range(1, 10))


def test_a_replaced_battery_is_full_but_keeps_its_promises(make_rig):
    rig = make_rig(fork())
    rig.submit(request("r", AT_A, rate_bps=0), settle_s=1800)
    operations.replace_battery(rig.controller, "a")
    assert rig.controller.bookings.ledger.residual_j[1] == pytest.approx(32_400 - 360)
    with pytest.raises(InputError, match="s has no battery"):
        operations.replace_battery(rig.controller, "s")


def test_projected_life_follows_the_drain(make_rig):
    rig = make_rig(fork(wake_j=0, code_transfer_j=0, battery_j=1000))
    assert rig.controller.batteries.life_s("a") is None
    rig.submit(request("r", AT_A, rate_bps=0), settle_s=2000)
    assert rig.controller.batteries.life_s("a") == pytest.approx(3000, rel=0.01)
    assert 60 <= len(rig.controller.batteries.history("a")) <= 121


def test_removing_and_adding_nodes_ends_no_lease(make_rig):
    rig = make_rig(fork())
    rig.submit(request("r", MIDDLE, (0, 0)).with_code(b"code"), settle_s=5)
    rig.change_site(site({"s": (0, 0), "b": FORK["b"]}, sensing_range_m=10))
    rig.run(5)
    assert rig.running() == {"s": [("r", 1)], "b": [("r", 0)]}
    assert [node.id for node in rig.status().nodes] == ["s", "b"]
    with pytest.raises(NotFoundError):
        rig.set_drained("a", True)
    assert len(rig.runners["s"].runs) == 1
    assert rig.runners["b"].runs[0].count >= 9

    rig.change_site(fork())
    rig.run(1)
    assert rig.submit(request("next", AT_A)).admitted


def test_a_node_that_was_moved_out_of_range_of_its_point_loses_it(make_rig):
    rig = make_rig(fork())
    rig.submit(request("r", MIDDLE))
    rig.change_site(site(FORK | {"a": (20, 20)}, sensing_range_m=10))
    rig.run(2)
    assert rig.running() == {"b": [("r", 0)]}
