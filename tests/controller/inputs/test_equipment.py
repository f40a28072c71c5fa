import re

import pytest

from controller.errors import InputError
from controller.inputs.positions.keys import KEYS, key_heading
from controller.model.site import Node
from tests.support.sheets import imported


def column(folder, heading, *cells, **hints):
    """What the first cell gives its node, and the warnings."""
    rows = [f'n{n};{n}00;0;"{cell}"' for n, cell in enumerate(cells, start=1)]
    nodes, warnings = imported(folder, "\n".join([f"id;x;y;{heading}", *rows, "b;0;0;"]), **hints)
    return {key: value for key, value in nodes["n1"].items() if key not in "xy"}, warnings


def test_every_key_of_a_node_is_a_heading():
    assert {*KEYS, "tags", "id", "x", "y", "z"} == set(Node.model_fields)
    assert [key_heading(key).key for key in KEYS] == list(KEYS)


@pytest.mark.parametrize(
    ("heading", "cell", "keys"),
    [
        ("Sensors", "temp, camera; temp", {"sensors": ["temp", "camera"]}),
        ("Sensor type", "['co2', 'pm2.5']", {"sensors": ["co2", "pm2.5"]}),
        ("Sensor", "temp + light", {"sensors": ["temp", "light"]}),
        ("Sensors", "None", {}),
        ("Mains?", "Sí", {"mains": True}),
        ("hasMains", "x", {"mains": True}),
        ("Mains powered (y/n)", "N", {}),
        ("Power source", "PoE", {"mains": True}),
        ("battery_j", "1e3", {"battery_j": 1000}),
        ("Battery [Wh]", "9,5", {"battery_j": 34_200}),
        ("Battery in kJ", "12", {"battery_j": 12_000}),
        ("Battery (Joules)", "64 800", {"battery_j": 64_800}),
        ("Capacity (mAh @ 3,7 V)", "1000", {"battery_j": 13_320}),
        ("Battery", "2 Ah at 3V", {"battery_j": 21_600}),
        ("Battery (J)", "2 Wh", {"battery_j": 7200}),
        ("Battery (J)", "mains", {"mains": True}),
        ("Battery (J)", "n/a", {}),
        ("RAM MB", "512", {"memory_kb": 512_000}),
        ("Memory", "1 KiB", {"memory_kb": 1.024}),
        ("MIPS", "1000", {"cpu_mips": 1000}),
        ("Data rate (kbit/s)", "100", {"bandwidth_bps": 100_000}),
        ("Bandwidth kB/s", "1", {"bandwidth_bps": 8000}),
        ("Bandwidth", "2 Kbps", {"bandwidth_bps": 2000}),
        ("Bandwidth", "2 KBps", {"bandwidth_bps": 16_000}),
        ("Idle (W)", "\uff10\uff0e\uff15", {"idle_w": 0.5}),
        ("Sensing range (ft)", "10", {"sensing_range_m": 3.048}),
        ("Sleep power (µW)", "30", {"sleep_w": 3e-5}),
        ("Wake-up cost (mJ)", "500", {"wake_j": 0.5}),
        ("Board", "BeagleBone Black", {"board": "beaglebone-black"}),
        ("Board type", "BBB", {"board": "beaglebone-black"}),
        ("board", "beaglebone", {"board": "beaglebone"}),
        ("Link", "Wi-Fi", {"link": "ip"}),
        ("Baud rate", "9600", {"uart_baud": 9600}),
        ("Battery", "3.7V 2600mAh", {"battery_j": 34632}),
        ("Temperature;Has camera?", 'x";"yes', {"sensors": ["temperature", "camera"]}),
        ("Battery powered", "yes", {}),
    ],
)
def test_a_column_becomes_a_key(tmp_path, heading, cell, keys):
    assert column(tmp_path, heading, cell) == (keys, "")


@pytest.mark.parametrize(
    ("heading", "cells", "warning"),
    [
        ("Notes;;Owner", ["by the door"], "left out 'Notes', 'Owner'"),
        ("", ["spare"], "left out column 4"),
        (
            "Battery (%)",
            ["87", "mains"],
            "left out 'Battery (%)', which is not taken for battery_j",
        ),
        ("Battery", ["3.6"], "it has no unit, and 3.6 J is unlikely"),
        ("battery_mAh", ["2400"], "add the voltage to the unit, as in 'mAh at 3.7 V'"),
        ("Battery", ["2xAA"], "left out 'Battery'"),
        ("Link", ["wiki/n1"], "line 2: cannot use 'wiki/n1'; write mqtt, radio or ip"),
        ("Sensors", ["x"], "'x' names no sensor"),
        ("Temperature", ["21.5"], "left out 'Temperature'"),
        ("Sensors", ["3"], "'3' names no sensor"),
        ("Power", ["1", "-10"], "it holds numbers"),
        ("CPU (MHz)", ["720"], "from 'MHz' to MIPS"),
    ],
)
def test_a_column_that_holds_something_else_is_named(tmp_path, heading, cells, warning):
    keys, warnings = column(tmp_path, heading, *cells)
    assert (keys, warning in warnings) == ({}, True)


@pytest.mark.parametrize(
    ("heading", "cells", "keys", "warning"),
    [
        ("Battery", ["9000"], {"battery_j": 9000}, "has no unit, and is read as battery_j, in J"),
        ("Sensors", ["soil heat"], {"sensors": ["soil heat"]}, "is read as one sensor"),
        ("Sensors", ["a c", "a", "c"], {"sensors": ["a", "c"]}, ""),
        ("Sensors", ["temp", "Temp"], {"sensors": ["temp"]}, "line 3: 'Temp' and 'temp' are two"),
        ("Sink", ["yes", "no"], {"sink": True}, "line 2: 'n1' is a sink too"),
        ("RAM", ["512 MB", "512"], {"memory_kb": 512_000}, "line 3: 'RAM': left out, so memory_kb"),
        ("Battery (J)", ["0"], {"battery_j": 0}, "line 2: 'n1' has a battery of 0 and no mains"),
        ("On battery", ["no", "yes"], {"mains": True}, ""),
        ("Role", ["Gateway", "relay"], {"sink": True}, "line 2: 'n1' is a sink too"),
        ("Battery (J)", ["9.000", "1,5"], {"battery_j": 9000}, ""),
    ],
)
def test_what_is_assumed_is_said(tmp_path, heading, cells, keys, warning):
    found, warnings = column(tmp_path, heading, *cells)
    assert (found, warning in warnings, bool(warnings)) == (keys, True, bool(warning))


@pytest.mark.parametrize(
    ("heading", "cells", "message"),
    [
        ("Mains", ["no", "maybe"], "line 3: 'Mains': cannot use 'maybe'; write yes or no"),
        ("Battery (J)", ["full", "1"], "line 2: 'Battery (J)': 'full' is not a number; write one"),
        ("Battery (J)", ["1", "-5"], "cannot use '-5': battery_j: must be at least 0"),
        ("Battery (J)", ["1", "1e999"], "must be a finite number"),
        ("Battery (J)", ["1", "32.400"], "may be 32.4 or 32400; give --decimal"),
        ("Baud", ["9600", "300"], "line 3: 'Baud': cannot use '300': uart_baud: must be 9600,"),
        ("Sensors", ["a", "cam#1"], "the sensor 'cam#1' must not contain '#'"),
    ],
)
def test_a_bad_cell_is_left_out_aloud_or_refused_in_a_named_column(
    tmp_path, heading, cells, message
):
    key, warnings = key_heading(heading).key, column(tmp_path, heading, *cells)[1]
    assert message in warnings.replace(f"left out, so {key} keeps its default: ", "")
    with pytest.raises(InputError, match=re.escape(message)):
        column(tmp_path, heading, *cells, columns=f"{key}=4")


def test_keys_that_make_no_node_together_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 2: reserve_j 36000 exceeds battery_j 32400"):
        column(tmp_path, "Reserve (Wh)", "10")


def test_the_user_chooses_and_drops_columns(tmp_path):
    assert column(tmp_path, "Cell (Wh)", "1", columns="battery=4") == ({"battery_j": 3600}, "")
    assert column(tmp_path, "Cell Wh", "1", columns="battery=4") == ({"battery_j": 3600}, "")
    assert "has no unit" in column(tmp_path, "Cell", "1", columns="battery=4")[1]
    with pytest.raises(InputError, match="add the voltage"):
        column(tmp_path, "mAh", "2600", columns="battery=4")
    assert column(tmp_path, "Radon", "x", columns="sensors=4") == ({"sensors": ["Radon"]}, "")
    keys, warnings = column(tmp_path, "Mains", "yes", "maybe", columns="mains=-")
    assert (keys, "left out 'Mains'" in warnings) == ({}, True)
    with pytest.raises(InputError, match="line 2: 'Plug': cannot use 'maybe'"):
        column(tmp_path, "Plug", "maybe", columns="mains=plug")


def test_a_column_may_mark_the_sink(tmp_path):
    nodes, _ = imported(tmp_path, "id,x,y,gateway\na,0,0,\nb,1,1,yes", sinks=[])
    assert [node.get("sink") for node in nodes.values()] == [None, True]
    with pytest.raises(InputError, match="no node is a sink; give --sink"):
        imported(tmp_path, "id,x,y,sink\n1,0,0,1\n2,1,1,1", sinks=[])


def test_sensor_heads_ids_unless_it_repeats(tmp_path):
    assert list(imported(tmp_path, "mac,sensor,x,y\n01,a,0,0\n02,b,1,1")[0]) == ["a", "b"]
    nodes, _ = imported(tmp_path, "mac,sensor,x,y,Sensor 2\na,t,0,0,\nb,t,1,1,cam")
    assert nodes["b"]["sensors"] == ["t", "cam"]


def test_json_has_lists_and_flags(tmp_path):
    kit = {"sensors": ["t", "cam"], "mains": True, "idle_w": 1.234}
    nodes, warnings = imported(tmp_path, [{"id": "b", "x": 0, "y": 0, "kit": kit, "pins": [1]}])
    assert nodes["b"] == {"x": 0, "y": 0, "sink": True} | kit
    assert "left out 'pins'" in warnings
