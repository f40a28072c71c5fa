"""Sensors on an emulated sysfs, from their tables to `vsn-agent check`."""

import asyncio
import errno
import os
import shutil
from pathlib import Path

import pytest

from firmware_stubs.sysfs import SysfsTree
from node_agent.check.sensors import check_sensors
from node_agent.config import read_config
from node_agent.sensors.config import KEYS, SensorConfig
from node_agent.sensors.sources import measure
from node_agent.toml_text import ConfigError

BASE = 'node = "a"\n[broker]\nurl = "mqtt://127.0.0.1"\n'


@pytest.fixture
def tree(tmp_path):
    return SysfsTree(tmp_path)


def read(tree, source, **keys):
    return measure(SensorConfig(source, **keys), tree.root)


def test_each_source_gives_a_temperature_in_celsius(tree):
    tree.iio(0, "bme280", "2-0076", in_temp_input=-10_125)
    tree.hwmon(0, "tmp102", "2-0048", temp1_input=-10_125)
    tree.ds18b20("0a", -10.125)
    channels = {"iio": "temp", "hwmon": "temp1", "w1": ""}
    assert {read(tree, source, channel=each) for source, each in channels.items()} == {-10.125}


@pytest.mark.parametrize(
    ("channel", "files", "value"),
    [
        ("temp", {"temp_raw": 100, "temp_offset": -20.5, "temp_scale": 250}, 19.875),
        ("temp", {"temp_input": 21_500, "temp_raw": 7, "temp_scale": 250}, 21.5),
        ("voltage1", {"voltage1_raw": 1000, "voltage1_scale": 2, "voltage_scale": 9}, 2),
        ("voltage0-voltage1", {"voltage0-voltage1_raw": 9, "voltage-voltage_scale": 2}, 0.018),
        ("accel_z", {"accel_z_raw": -256, "accel_scale": 0.0383}, -9.8048),
        ("humidityrelative", {"humidityrelative_input": 45_300}, 45.3),
        ("pressure", {"pressure_input": "101.325000000"}, 101.325),
        ("power0", {"power0_raw": 60, "power0_scale": 25}, 1.5),
        ("proximity", {"proximity_raw": 17}, 17),
    ],
)
def test_iio_adds_the_offset_before_it_scales(tree, channel, files, value):
    tree.iio(0, "chip", "2-0076", **{f"in_{name}": shown for name, shown in files.items()})
    assert read(tree, "iio", channel=channel) == value


HTS221_TEMP = {"raw": 300, "offset": 1076, "scale": 0.015625}


@pytest.mark.parametrize(
    ("driver", "channel", "files", "value"),
    [
        ("bme680", "humidityrelative", {"input": "45.300000000"}, 45.3),
        ("bme680", "humidityrelative", {"input": "100.000000000"}, 100),
        ("bme680", "pressure", {"input": "1013.250000000"}, 101.325),
        ("bme680", "temp", {"input": 50}, 0.05),
        ("hts221", "temp", HTS221_TEMP, 21.5),
        ("hts221", "humidityrelative", {"raw": -2000, "offset": -9325, "scale": -0.004}, 45.3),
        ("hdc3020", "temp", {"raw": 24_904, "offset": -16_852, "scale": 175 / 65_536}, 21.5),
        ("hdc3020", "humidityrelative", {"raw": 32_768, "scale": 100 / 65_536}, 50),
        ("mpl3115", "temp", {"raw": -344, "scale": 0.0625}, -21.5),
        ("hp206c", "temp", {"raw": 2150, "scale": 0.01}, 21.5),
        ("bm1390", "pressure", {"raw": 2_075_136, "scale": 1 / 2048}, 101.325),
        ("icp10100", "temp", {"raw": 24_904, "offset": -45_000, "scale": 2.670288}, 21.5),
        # As kernels give them that have been fixed, or might be.
        ("bme680", "pressure", {"input": "101.325000000"}, 101.325),
        ("bme680", "humidityrelative", {"input": 45_300}, 45.3),
        ("hdc3020", "humidityrelative", {"raw": 32_768, "scale": 100_000 / 65_536}, 50),
        ("hts221", "temp", HTS221_TEMP | {"scale": 15.625}, 21.5),
    ],
)
def test_a_driver_with_other_units_is_corrected(tree, driver, channel, files, value):
    tree.iio(0, driver, "2-0076", **{f"in_{channel}_{end}": shown for end, shown in files.items()})
    assert read(tree, "iio", channel=channel) == pytest.approx(value, abs=0.002)


def test_a_scale_that_already_corrects_the_driver_is_not_doubled(tree):
    tree.iio(0, "hts221", "2-005f", **{f"in_temp_{end}": n for end, n in HTS221_TEMP.items()})
    tree.iio(1, "bme680", "2-0076", in_pressure_input=1013.25)
    assert read(tree, "iio", channel="temp", scale=1000) == 21.5
    assert read(tree, "iio", channel="pressure", scale=0.1) == 101.325
    fahrenheit = [read(tree, "iio", channel="temp", scale=each, offset=32) for each in (1800, 1.8)]
    assert fahrenheit == [70.7, 70.7]


def test_hwmon_gives_volts_amperes_and_watts(tree):
    tree.ina2xx(volts=3.7, amperes=0.25)
    values = [read(tree, "hwmon", channel=channel) for channel in ("in1", "curr1", "power1")]
    assert values == [3.7, 0.25, 0.925]


def test_the_boards_adc_gives_volts_to_which_the_operators_scale_applies(tree):
    tree.adc(1, pin_volts=0.75)
    tmp36 = {"device": "TI-am335x-adc", "channel": "voltage1", "scale": 100, "offset": -50}
    assert read(tree, "iio", **tmp36) == pytest.approx(25, abs=0.05)


def test_a_count_is_not_passed_off_as_a_quantity(tree):
    tree.iio(0, "chip", "2-0029", in_illuminance_raw=40)
    with pytest.raises(OSError, match="only as a count; set `scale`, in lx"):
        read(tree, "iio", channel="illuminance")
    assert read(tree, "iio", channel="illuminance", scale=0.5) == 20


def test_a_busy_device_is_asked_again(tree, mocker):
    tree.hwmon(0, "tmp102", "2-0048", temp1_input=0)
    answers = [FileNotFoundError(errno.ENOENT, ""), OSError(errno.EAGAIN, ""), b"5000\n"]
    mocker.patch.object(Path, "read_bytes", side_effect=answers)
    assert read(tree, "hwmon", channel="temp1") == 5


def test_a_device_is_found_again_under_another_number(tree):
    for first, second in ((0, 1), (1, 0)):
        shutil.rmtree(tree.root / "sys", ignore_errors=True)
        tree.iio(first, "bme280", "2-0076", in_temp_input=1000)
        tree.iio(second, "bme280", "2-0077", in_temp_input=2000, label="roof")
        values = [read(tree, "iio", device=name, channel="temp") for name in ("2-0076", "roof")]
        assert values == [1, 2]
    with pytest.raises(OSError, match=r"several that fit \(2-0077, 2-0076\); set its `device`"):
        read(tree, "iio", device="bme280", channel="temp")


def test_a_true_85_degrees_passes(tree):
    tree.ds18b20("0a", 85)
    tree.ds18b20("0b", 20)
    assert read(tree, "w1", device="28-0a") == 85


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        (lambda tree: tree.ds18b20("0a", None), "gave 85 °C without measuring"),
        (lambda tree: tree.ds18b20("0a", 20, is_crc_valid=False), "failed its CRC"),
        (lambda tree: (tree.ds18b20("0a", 20) / "w1_slave").write_text(""), "did not answer"),
        (
            lambda tree: (tree.ds18b20("0a", 20) / "w1_slave").write_text(
                f"{'00 ' * 9}: crc=00 YES\n{'00 ' * 9}t=0\n"
            ),
            "held low",
        ),
        (lambda tree: [tree.ds18b20(serial, 20) for serial in "ab"], r"\(28-a, 28-b\)"),
        (lambda tree: None, "has no thermometer"),
    ],
)
def test_a_thermometer_that_did_not_measure_gives_no_value(tree, spoil, told):
    spoil(tree)
    with pytest.raises(OSError, match=told):
        read(tree, "w1")


def test_the_check_reads_each_sensor_and_says_how_to_fix_it(tree, mocker):
    mocker.patch("node_agent.check.sensors.PAUSE_S", 0)
    tree.ds18b20("0a", 21.5)
    tree.hwmon(0, "max6697", "2-001a", temp1_input=0, temp1_fault=1)
    sensors = {"air": SensorConfig("w1"), "soil": SensorConfig("hwmon", channel="temp1")}
    air, soil = asyncio.run(check_sensors(sensors, tree.root))
    assert air == ("ok", "sensors", "air reads 21.5 °C", "")
    assert soil.verdict == "FAIL"
    assert "a fault on temp1" in soil.fact
    assert "check the wiring" in soil.remedy


def test_the_check_passes_a_camera_that_the_service_holds(tree, mocker):
    tree.webcam(0)
    mocker.patch("fcntl.ioctl", side_effect=OSError(errno.EBUSY, os.strerror(errno.EBUSY)))
    ((verdict, _, fact, _),) = asyncio.run(
        check_sensors({"eye": SensorConfig("camera")}, tree.root)
    )
    assert (verdict, fact.partition(":")[0]) == ("warn", "eye is in use")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ('[sensors]\nsource = "w1"', r"a table of its own, headed \[sensors.NAME\]"),
        ("[sensors.t]", "sensors.t.source: is required"),
        ('[sensors.t]\nsource = "hwmom"', r"did you mean 'hwmon'\? \(at line 5\)"),
        ('[sensors.t]\nsource = "iio"', "channel: is required"),
        ('[sensors.t]\nsource = "iio"\nchannel = 1', '"voltage1" for in_voltage1_raw; got 1'),
        ('[sensors.t]\nsource = "iio"\nchannel = "in_temp_raw"', 'must be like "temp"'),
        ('[sensors.t]\nsource = "hwmon"\nchannel = "temp"', 'must be like "temp1"'),
        ('[sensors.t]\nsource = "camera"\nscale = 2', "does not apply to the source 'camera'"),
        ('[sensors.t]\nsource = "w1"\nscale = 0', "must not be 0"),
        ('[sensors.t]\nsource = "w1"\n[sensors." t"]', "given twice"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, told):
    (tmp_path / "agent.toml").write_text(BASE + text)
    with pytest.raises(ConfigError, match=told):
        read_config(tmp_path / "agent.toml")


def test_every_key_is_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs/sensors.md").read_text()
    assert [key for key in KEYS if f"`{key}`" not in manual] == []
