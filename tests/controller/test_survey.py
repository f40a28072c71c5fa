import json

import pytest

from controller.survey.report import survey
from tests.support.processes import vsn
from tests.support.sites import chain, site, write_site


def test_a_relay_with_no_stand_in_ranks_above_a_busier_one():
    places = {"s": (0, 0), "a": (25, 5), "b": (25, -5), "c": (50, 0), "d": (80, 0), "far": (900, 0)}
    report = survey(site(places))
    assert [(r.id, r.carries, r.cuts_off) for r in report.relays] == [("c", 1, 1), ("a", 2, 0)]
    assert report.unreachable == ["far"]


def test_coverage_is_a_share_of_the_bounding_box():
    assert survey(chain(2, sensing_range_m=7.5)).covered_percent == pytest.approx(50, abs=2)


def test_the_command_shows_a_radio_links_usable_rate_and_draws_the_map(tmp_path):
    file, picture = write_site(tmp_path / "site.toml", chain(uart_baud=9600)), tmp_path / "map.png"
    result = vsn("site", "check", file, "--link", "radio", "--json", "--map", picture)
    near, _, far = json.loads(result.stdout)["uplinks"]
    assert near["capacity_bps"] < 9600 / 2
    assert far["alone_bps"] == pytest.approx(near["capacity_bps"] / 3, abs=1)
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "250,000" in vsn("site", "check", file).stdout
