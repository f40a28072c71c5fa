import pytest

from controller.model.network import Network
from controller.model.site import Radio
from tests.support.sites import chain, request, site


def parents(network):
    return {name: network.ids[network.parent[n]] for n, name in enumerate(network.ids)}


def airtime(network, host):
    route = network.routes[network.index[host]]
    shares = zip(route.links, route.airtime_per_bps * 250_000, strict=True)
    return {network.ids[link]: round(share, 6) for link, share in shares}


def test_ranges_follow_from_the_papers_radio():
    assert Radio().link_range_m == pytest.approx(33.7, abs=0.05)
    assert Radio().interference_range_m == pytest.approx(67.2, abs=0.05)


def test_a_node_joins_the_sink_with_fewest_hops():
    network = Network(chain(6, nodes={"e": {"sink": True}}))
    assert parents(network) == {"s": "s", "a": "s", "b": "a", "c": "d", "d": "e", "e": "e"}


@pytest.mark.parametrize(("y", "parent"), [(0, "a"), (-1, "b")])
def test_among_equal_parents_the_nearest_wins_and_then_the_first(y, parent):
    network = Network(site({"s": (0, 0), "a": (25, 5), "b": (25, -5), "c": (50, y)}))
    assert parents(network)["c"] == parent


def test_a_link_needs_less_than_the_range_and_coverage_no_more():
    assert Network(site({"s": (0, 0), "a": (Radio().link_range_m, 0)})).unreachable() == ["a"]
    assert Network(chain(2)).covering(request("r", (40, 0), (40.01, 0))) == ([1], [])


def test_height_counts_for_radio_but_not_for_coverage():
    network = Network(chain(3, nodes={"a": {"z": 12}, "b": {"z": 30}}))
    assert network.unreachable() == ["b"]
    assert network.covering(request("r", (30, 9), (60, 0))) == ([1], [])


def test_only_a_node_with_the_sensor_covers():
    network = Network(chain(3, sensing_range_m=40, nodes={"b": {"sensors": ["camera"]}}))
    assert network.covering(request("r", (30, 0), sensor="camera")) == ([2],)
    assert network.covering(request("r", (30, 0))) == ([0, 1, 2],)


def test_routes_go_around_an_excluded_relay():
    described = site({"s": (0, 0), "a": (25, 5), "b": (25, -5), "c": (50, 0)})
    network = Network(described, excluded={"a"})
    assert parents(network)["c"] == "b"
    assert network.unreachable() == []


def test_a_link_shares_airtime_with_those_in_interference_range():
    # a -> s jams receivers within 67 m of a: s, a, b and c.
    assert airtime(Network(chain(8)), "a") == {"a": 1, "b": 1, "c": 1, "d": 1}
    assert airtime(Network(chain(8)), "b") == {"a": 2, "b": 2, "c": 2, "d": 2, "e": 1}


def test_power_control_shrinks_the_interference_range():
    places = {"s": (0, 0), "a": (5, 0), "t": (50, 0), "b": (55, 0)}
    keys = {"nodes": {"t": {"sink": True}}}
    assert airtime(Network(site(places, **keys)), "a") == {"a": 1, "b": 1}
    assert airtime(Network(site(places, radio={"power_control": True}, **keys)), "a") == {"a": 1}


def test_the_slower_end_sets_a_links_capacity():
    assert airtime(Network(chain(2, nodes={"s": {"bandwidth_bps": 50_000}})), "a") == {"a": 5}


def test_a_host_pays_to_process_and_send_and_a_relay_to_receive_and_send():
    send_w = 12_000 * (50e-9 + 1.3e-15 * 30**4)
    host_w, relay_w, _ = Network(chain(3)).draws_w(request("r", (60, 0)), 2)
    assert host_w == pytest.approx(0.2 + send_w)
    assert relay_w == pytest.approx(send_w + 12_000 * 50e-9)
