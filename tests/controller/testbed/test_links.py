"""The faults of links that a test can set."""

import pytest

from controller.testbed.links import within_earshot


def test_a_poor_link_to_the_broker_delays_samples_but_loses_none(testbed):
    testbed.set_link_quality("a", 0.7)
    lease = testbed.submit(["a"])
    assert [sample.number for sample in testbed.samples(lease, at_least=3)][:3] == [0, 1, 2]
    assert testbed.events("command.repeated", node="a")
    with pytest.raises(ValueError, match="from 0 to 1, not 70"):
        testbed.set_link_quality("a", 70)


def test_a_cut_outlasts_a_reboot(testbed):
    testbed.cut_link("a")
    testbed.kill_node("a")
    testbed.revive_node("a")
    testbed.advance(0)
    assert not testbed.node("a").online
    testbed.mend_link("a")
    testbed.wait_for_event("node.online", node="a")


@pytest.mark.parametrize("vsn_site", [{"link": "radio"}], indirect=True, ids=["radio"])
def test_on_the_radio_the_air_has_the_quality_until_it_is_mended(testbed):
    site = testbed._mocks._simulated

    def ratios():
        return [site.radios.air.reach(*way).pdr for way in ("as", "sa", "ab", "bs")]

    testbed.set_link_quality("s", 0.3, neighbour="a")
    assert ratios() == [0.3, 0.3, 1, 1]
    testbed.set_link_quality("a", 0.5)
    assert ratios() == [0.5, 0.5, 0.5, 1]
    testbed.mend_link("a")
    assert ratios() == [1, 1, 1, 1]
    testbed.cut_link("a", "s")
    assert within_earshot(site) == {"s", "a", "b"}
    testbed.kill_node("b")
    assert within_earshot(site) == {"s"}
