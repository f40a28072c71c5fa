"""A fault at the sink is named as one, and no link is blamed for it."""

import pytest

from controller.testbed.rehearsal import rehearsal
from tests.support.buildings import close_together, table

LINKS = [("s", "a", 0.95), ("a", "b", 0.9), ("b", "c", 0.9), ("s", "d", 1), ("d", "a", 0.8)]


def test_a_lost_bridge_is_named_until_it_is_back(formed):
    rig = formed(LINKS)
    rig.stop_bridge("s")
    rig.run(30)
    assert rig.status().bridge_faults == ["the bridge at s is not heard"]
    rig.start_bridge("s")
    rig.until(lambda: not rig.status().bridge_faults, 30)
    assert len(rig.logged("bridge.lost")) == len(rig.logged("bridge.restored")) == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_lost_module_is_named_and_costs_no_link(formed, seed):
    rig = formed(LINKS, seed=seed)
    parents = rig.controller.bookings.ledger.network.radio_parents
    rig.radios.modules["s"].set_power(False)
    rig.run(45)
    assert rig.status().bridge_faults == ["the bridge at s finds no radio module"]
    rig.radios.modules["s"].set_power(True)
    rig.run(120)
    assert rig.status().bridge_faults == []
    assert rig.controller.bookings.ledger.network.radio_parents == parents


@pytest.mark.parametrize("seed", range(4))
def test_modules_that_come_after_their_agents_spoil_no_route(events, seed):
    with rehearsal(close_together("sabcd"), table(*LINKS), seed) as rehearsed:
        rig = rehearsed.rig
        for is_on, seconds in (False, 35), (True, 200):
            for module in rig.radios.modules.values():
                module.set_power(is_on)
            rig.run(seconds)
        assert len(rig.controller.bookings.ledger.network.radio_parents) == 4
    assert {"link.doubted", "nodes.unreachable"}.isdisjoint(each["event"] for each in events)
