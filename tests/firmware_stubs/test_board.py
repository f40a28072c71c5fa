import pytest

from tests.support.sites import chain, request


def test_a_relay_pays_only_while_traffic_reaches_it(make_rig):
    rig = make_rig(chain())
    rig.submit(request("r", (90, 0), rate_bps=50_000))
    rig.stop_controller()
    near = rig.nodes["a"].board

    def spent_in(seconds):
        before_j = near.charge_j
        rig.run(seconds)
        return before_j - near.charge_j

    assert spent_in(100) == pytest.approx(100 * 50_000 * (100e-9 + 1.3e-15 * 30**4))
    rig.nodes["b"].power_off()
    assert spent_in(100) == 0


def test_an_empty_battery_switches_the_node_off(make_rig):
    rig = make_rig(chain(2))
    rig.submit(request("r", (30, 0), power_w=1, rate_bps=0))
    rig.stop_controller()
    rig.nodes["a"].board.set_charge(10)
    rig.run(9.9)
    assert rig.nodes["a"].agent is not None
    rig.run(0.2)
    assert rig.nodes["a"].agent is None
