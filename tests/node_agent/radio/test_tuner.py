from random import Random

from node_agent.protocol.messages import Tune
from node_agent.radio.tuner import Tuner
from tests.support.radio_bench import Bench


def test_an_order_to_scan_that_comes_too_late_replaces_the_one_before(events):
    bench = Bench("xbee")
    tuner = Tuner(bench.clock, bench.add(1).radio, Random(0))
    bench.settle()
    before = tuner.channel
    tuner.obey(Tune(1, 5, 20))
    assert tuner.obey(Tune(2, -1, 20, dwell_s=20)).is_done
    bench.clock.advance(10)
    assert (tuner.channel, tuner.has_order) == (before, False)
