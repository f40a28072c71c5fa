"""A tenant's own program, tested against chosen sensor values."""


def test_it_warns_of_heat_and_of_a_dead_sensor(testbed):
    testbed.set_sensor("n004", "temperature", [21.5, 31, 29.5, 28, OSError("no reply")])
    lease = testbed.submit(["n004"], "thermostat.py", sensor="temperature", rate_bps=500)
    said = [sample.value for sample in testbed.samples(lease, at_least=4)]
    assert said == ["fine", "hot", "fine", "unknown"]
