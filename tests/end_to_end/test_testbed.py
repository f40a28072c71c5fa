"""Whole stories through the pytest plugin."""

import pytest

from tests.support.sites import AT_A, MIDDLE, fork, write_site


@pytest.fixture
def vsn_site(tmp_path, request):
    described = fork(cpu_mips=100, **getattr(request, "param", {}))
    return write_site(tmp_path / "site.toml", described)


@pytest.mark.parametrize("vsn_site", [{"link": "mqtt"}, {"link": "radio"}], indirect=True, ids=str)
def test_a_program_is_deployed_migrated_and_completed(testbed, tmp_path):
    program = tmp_path / "host.py"
    program.write_text(
        "import os, time\nwhile True: print(os.environ['VSN_NODE']); time.sleep(0.2)"
    )
    old = testbed.submit([MIDDLE], program, duration="5h", rate_bps=1000)
    (first,) = old.hosts
    assert testbed.samples(old, at_least=1)[0].value == first
    assert testbed.submit([AT_A if first == "a" else (20, -14)], rate_bps=500).moves
    second = testbed.wait_for_event("point.resumed", request=old.id).node
    assert testbed.samples(old)[-1].value == second != first

    testbed.advance("5h")
    assert testbed.wait_for(old, "completed").reason == ""
    assert testbed.node(second).battery_j == pytest.approx(32_400 - 3600, abs=50)


def test_a_point_leaves_a_drained_battery(testbed):
    lease = testbed.submit([MIDDLE], duration="1h")
    (host,) = testbed.wait_for(lease).hosts
    testbed.drain_battery(host, to_j=300)
    assert testbed.wait_for_event("point.moved", request=lease.id).source == host


def test_no_sample_is_lost_to_a_cut_link(testbed):
    lease = testbed.submit([AT_A])
    testbed.wait_for(lease)
    testbed.cut_link("a")
    testbed.wait_for_event("node.offline", node="a")
    testbed.mend_link("a")
    assert [sample.number for sample in testbed.samples(lease, at_least=6)][:6] == list(range(6))
