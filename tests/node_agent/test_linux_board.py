"""The real board's code on emulated /proc and /sys trees."""

import errno
import json
import random
import sys
from pathlib import Path

import pytest

from firmware_stubs.sysfs import SysfsTree
from node_agent.battery import BatteryConfig, Rest
from node_agent.config import BoardConfig
from node_agent.hooks import Hooks
from node_agent.linux_board import LinuxBoard
from node_agent.paced_clock import VirtualClock
from tests.support.processes import wait_for

CURVE = ((3.0, 0), (3.6, 20), (4.2, 100))


class Bench(SysfsTree):
    def fit(self, source="none", hooks=None, rest=None, **battery):
        self.clock = VirtualClock()
        config = BoardConfig(battery=BatteryConfig(source, **battery), hooks=hooks or Hooks())
        self.board = LinuxBoard("a", config, self.root, self.clock.time, rest=rest)

    def read(self):
        self.clock.advance(5)
        return self.board.read()


@pytest.fixture
def bench(tmp_path, events):
    return Bench(tmp_path)


def test_the_serial_number_is_the_device_trees_if_it_has_one(bench):
    bench.fit()
    assert bench.board.serial == ""
    (tree := bench.root / "sys/firmware/devicetree/base").mkdir(parents=True)
    (tree / "serial-number").write_bytes(b"1813BBBK0042\0")
    bench.fit()
    assert bench.board.serial == "1813BBBK0042"


def test_cpu_and_memory_are_read_and_no_battery_is_made_up(bench):
    bench.gauge(0.5)
    bench.fit()
    bench.read()
    bench.run(seconds=5, cpu_percent=30)
    bench.memory(used_kib=100_000)
    assert bench.read() == (None, 30, 102_400)
    (bench.root / "proc/stat").write_text("")
    assert bench.read() == (None, 30, 102_400)


def test_the_sampler_prefers_a_thermal_zone(bench):
    bench.fit()
    assert json.loads(bench.board.sense(0, 0)) == {"cpu_percent": 0}
    bench.thermal_zone(41.5)
    assert json.loads(bench.board.sense(0, 0)) == {"temperature_c": 41.5}


@pytest.mark.parametrize(
    ("absent", "known", "expected_j"),
    [
        ("", {}, 17_550),
        ("energy_now voltage_now", {}, 17_550),
        ("energy_*", {}, 17_550),
        ("energy_now charge_*", {}, 17_550),
        ("energy_* charge_*", {"capacity_j": 1000}, 500),
        ("energy_* charge_* capacity", {"capacity_j": 1000, "curve": CURVE}, 600),
        ("energy_* charge_*", {}, None),
    ],
)
def test_a_gauge_may_lack_files(bench, absent, known, expected_j):
    device = bench.gauge(0.5, volts=3.9)
    for path in [path for pattern in absent.split() for path in device.glob(pattern)]:
        path.unlink()
    bench.fit("gauge", **known)
    assert bench.read().battery_j == expected_j


def test_a_failing_source_gives_no_figure_and_one_warning(bench, events):
    bench.fit("gauge")
    assert bench.read().battery_j is None
    device = bench.gauge(1)
    assert bench.read().battery_j == 33_300
    (device / "energy_now").write_text("?")
    assert bench.read().battery_j is None
    assert [event["event"] for event in events] == ["battery.unreadable"]


@pytest.mark.parametrize(("volts", "expected_j"), [(3.9, 600), (2.9, 0), (0, None), (6, None)])
def test_the_adc_goes_through_divider_and_curve(bench, volts, expected_j):
    bench.adc(2, volts / 3)
    bench.fit("adc", capacity_j=1000, curve=CURVE, channel=2, divider=3)
    assert bench.read().battery_j == pytest.approx(expected_j, abs=1)


def test_a_busy_adc_is_asked_again_but_not_for_ever(bench, mocker):
    bench.adc(0, 1.3)
    bench.fit("adc", capacity_j=1000, curve=CURVE, divider=3)
    again, busy = OSError(errno.EAGAIN, "again"), OSError(errno.EBUSY, "busy")
    reads = [again, b"2958", busy, b"17", b"2958", *[busy] * 8]
    mocker.patch.object(Path, "read_bytes", side_effect=reads)
    assert bench.read().battery_j == pytest.approx(600, abs=1)
    assert bench.read().battery_j is None


def test_power_steadies_a_noisy_voltage_and_a_new_battery_is_seen(bench):
    bench.fit("ina2xx", capacity_j=30_000, curve=CURVE, shunt_ohm=0.1, device="2-0040")
    bench.ina2xx(12, 1, number=1)
    noise, left_j, errors_j = random.Random(0), 24_000, []
    for step in range(200):
        volts = 3.6 + 0.6 * (left_j / 300 - 20) / 80
        # 50 mV is 2,000 J on this curve.
        bench.ina2xx(volts + (step and noise.uniform(-0.05, 0.05)), 2 / volts, shunt_ohm=0.1)
        errors_j.append(abs(bench.read().battery_j - left_j))
        left_j -= 2 * 5
    assert max(errors_j) < 100
    bench.ina2xx(3.3, 0.5, shunt_ohm=0.1)
    readings_j = [bench.read().battery_j for _ in range(3)]
    assert readings_j == pytest.approx([left_j, left_j, 3000], abs=200)


@pytest.mark.parametrize(
    ("rest", "expected_j"),
    [
        # The curve says 18,000 J, and the count 20,000 - 3,600 * 0.25 - 50 * 2 = 19,000.
        (Rest(20_000, 3600, 0.25, 50), 18_823),
        (Rest(20_000, 3600, 0, 50), 18_250),  # with an unknown draw, the curve weighs more
        (Rest(20_000, 0, 0, 0), 20_000),
        (Rest(3000, 3600, 0.25, 50), 18_000),  # a new battery
    ],
)
def test_a_power_monitors_estimate_outlasts_a_sleep(bench, rest, expected_j):
    bench.ina2xx(3.9, 2 / 3.9)
    bench.fit("ina2xx", rest=rest, capacity_j=30_000, curve=CURVE)
    assert bench.read().battery_j == pytest.approx(expected_j, abs=2)


def python(code):
    return (sys.executable, "-S", "-c", code)


def test_hooks_run_in_order_without_a_shell(bench):
    first, second = bench.root / "$a b", bench.root / "c"
    bench.fit(hooks=Hooks(activate=(("touch", str(first)), ("mv", str(first), str(second)))))
    bench.board.set_awake(True)
    assert second.exists()


@pytest.mark.parametrize(
    ("command", "told"),
    [
        (python("raise SystemExit('no camera')"), "status 1: no camera"),
        (("/absent",), "cannot be run"),
    ],
)
def test_a_failing_hook_refuses_to_wake_but_not_to_sleep(bench, events, command, told):
    bench.fit(hooks=Hooks((command,), (command,)))
    with pytest.raises(OSError, match=f"the activate hook failed: .*{told}"):
        bench.board.set_awake(True)
    bench.board.set_awake(False)
    assert [event["event"] for event in events] == ["hook.failed"]


def test_a_hook_that_hangs_is_ended_with_its_children(bench):
    marker = str(bench.root)
    hang = (*python("import os, signal; os.fork(); signal.pause()"), marker)
    bench.fit(hooks=Hooks((hang,), timeout_s=0.3))
    with pytest.raises(OSError, match=r"took more than 0\.3 s"):
        bench.board.set_awake(True)

    def is_hook(path):
        try:
            return marker.encode() in path.read_bytes()
        except OSError:
            return False

    wait_for(lambda: not any(map(is_hook, Path("/proc").glob("[0-9]*/cmdline"))))
