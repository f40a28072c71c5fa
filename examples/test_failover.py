"""Tests with the `testbed` fixture. Run them on hardware with `pytest --vsn-url URL`."""

POINT = (40, 45)
LIGHT = {"rate_bps": 500, "power_w": 0.02}


def test_a_point_is_sensed(testbed):
    lease = testbed.submit([POINT], **LIGHT)
    testbed.wait_for(lease, "running")
    assert testbed.samples(lease, at_least=2)[0].node == lease.hosts[0]


def test_sensing_goes_on_when_a_host_dies(testbed):
    lease = testbed.submit([(20, 80)], **LIGHT)
    (first_host,) = testbed.wait_for(lease, "running").hosts
    testbed.kill_node(first_host)  # skips the test on hardware
    assert testbed.wait_for_event("point.resumed", request=lease.id).node != first_host
