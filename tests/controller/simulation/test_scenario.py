import pytest

from controller.model.network import Network
from controller.simulation.scenario import Scenario, Sinks


@pytest.mark.parametrize("sinks", Sinks)
@pytest.mark.parametrize(("scale", "side_m"), [(1, 100), (2, 141), (6, 245)])
def test_a_scenario_has_the_papers_sizes_and_is_connected_and_covered(scale, side_m, sinks):
    scenario = Scenario(scale, sinks)
    site, workload = scenario.generate(seed=1)
    network = Network(site)
    assert (scenario.side_m, network.size, len(workload)) == (side_m, 18 * scale, 100 * scale)
    assert sum(node.sink for node in site.nodes) == scale
    assert network.unreachable() == []
    assert all(all(network.covering(arrival)) for arrival in workload)
    assert workload[-1].arrival_s / 3600 == pytest.approx(200, rel=0.3)


def test_the_seed_decides_everything():
    assert Scenario(1).generate(4) == Scenario(1).generate(4) != Scenario(1).generate(5)
