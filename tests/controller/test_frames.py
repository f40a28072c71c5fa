from datetime import UTC, datetime

import pandas as pd
import pytest

from controller.frames import to_frame
from controller.views import SampleView

AT = datetime(2026, 3, 1, 9, 30, 0, 120_001, UTC)
OWN = ["time", "point", "number", "node", "value"]


def frame(*values):
    return to_frame(
        SampleView(time=AT, point=0, number=number, node="007", value=value)
        for number, value in enumerate(values)
    )


def test_numbers_become_a_numeric_column():
    table = frame("21.5", "-3", "1e3")
    assert list(table) == OWN
    assert (table.value.tolist(), table.value.dtype) == ([21.5, -3, 1000], "float64")
    assert (table.time[0], table.node[0], table.number.tolist()) == (AT, "007", [0, 1, 2])


@pytest.mark.parametrize("odd", ["007", "-3.5,2.0", "true", '"5"', "", "[" * 50_000], ids=range(6))
def test_one_value_that_is_no_number_leaves_all_as_they_were_sent(odd):
    assert frame("1.50", odd).value.tolist() == ["1.50", odd]


def test_json_objects_become_columns_beside_their_text():
    table = frame('{"t": 21.5, "gps": {"fix": true}, "tags": [1]}', "starting", '{"t": 20}')
    assert list(table) == [*OWN, "t", "gps.fix", "tags"]
    assert (table.t.mean(), table["gps.fix"][0], table.tags[0]) == (20.75, True, [1])
    assert (table.value[1], pd.isna(table.t[1])) == ("starting", True)


def test_no_key_takes_the_place_of_another_column():
    table = frame('{"time": 5, "value": 6, "a.b": 7, "a": {"b": 8}}')
    assert table.iloc[0, 5:].to_dict() == {
        "value.time": 5,
        "value.value": 6,
        "a.b": 7,
        "value.a.b": 8,
    }
    assert table.time[0] == AT


@pytest.mark.parametrize("other", ["{}", '{"ns": 0.5}', '{"ns": 1}'])
@pytest.mark.parametrize("large", [2**60 + 1, 2**70 + 1])
def test_a_large_whole_number_is_never_rounded(large, other):
    assert int(frame(f'{{"ns": {large}}}', other).ns[0]) == large


def test_no_samples_give_the_same_columns():
    assert frame().dtypes.to_dict() == frame("text").dtypes.to_dict()
