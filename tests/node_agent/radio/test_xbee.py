import pytest

from tests.support.radio_bench import Bench


@pytest.fixture
def bench(events):
    return Bench("xbee")


def prepared(bench, **values):
    module = bench.module("used")
    for name, value in values.items():
        module.registers.run(name, value.to_bytes(2))
    module.registers.run("WR", b"")
    module.reset()
    return module


def test_flash_is_written_only_when_something_changed(bench):
    a, _ = bench.pair()
    registers = a.module.registers
    assert registers.flash_writes == 1
    a.module.reset()
    bench.clock.advance(10)
    bench.drive(a, 1)
    bench.settle()
    assert registers.flash_writes == 1
    bench.drive(a, 1, channel=15)
    bench.settle()
    assert registers.flash_writes == 2


@pytest.mark.parametrize("baud", [9600, 57_600, 115_200])
@pytest.mark.parametrize(
    "before",
    [{}, {"AP": 1}, {"AP": 1, "BD": 7, "MY": 0x7E7D}, {"AP": 2, "BD": 4, "MM": 1, "EE": 1}],
    ids=["fresh", "mode-1", "mode-1-fast", "other-rate"],
)
def test_a_used_module_is_found_and_keeps_our_settings(bench, events, before, baud):
    module = prepared(bench, **before)
    bench.add(0x1113, module=module, baud=baud, channel=17, pan_id=0x7E)
    bench.settle()
    assert [event["event"] for event in events] == ["radio.ready"]
    module.reset()
    bench.clock.advance(0.1)
    kept = [module.registers[name] for name in ("AP", "MM", "EE", "CH", "ID", "MY")]
    assert (module.baud, kept) == (baud, [2, 2, 0, 17, 0x7E, 0x1113])


def test_transparent_mode_at_the_wanted_rate(bench):
    bench.add(1, module=prepared(bench, BD=7))
    bench.settle()


def test_a_reset_in_mid_set_up_leaves_nothing_half_done(bench):
    module = prepared(bench, AP=2, BD=7)
    bench.clock.advance(1)
    bench.add(1, module=module, channel=20)
    bench.until(lambda: module.registers["CH"] == 20)
    module.reset()
    bench.settle()
    assert (module.registers["CH"], module.registers["MY"]) == (20, 1)


def test_a_busy_channel_is_tried_again_but_not_for_ever(bench, mocker):
    a, b = bench.pair()
    until = bench.clock.time() + 0.04
    mocker.patch.object(bench.air, "is_busy", side_effect=lambda *_: bench.clock.time() < until)
    assert bench.send(a, b.address, bytes(95))
    until += 100
    assert not bench.send(a, b.address, bytes(95))
