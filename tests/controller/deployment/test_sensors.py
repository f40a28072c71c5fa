"""Which node gets which sensor's table."""

import pytest

from controller.errors import InputError
from node_agent.config import read_config
from node_agent.sensors.config import SensorConfig
from tests.controller.deployment.test_provision import DEPLOY, gateway, provision
from tests.support.processes import vsn
from tests.support.sites import chain, write_site

ODD = 'sol "é".1'
SITE = chain(3, nodes={"a": {"sensors": ["air", ODD]}, "b": {"sensors": ["air", "mic"]}})


def written(out):
    return {p.parent.name: read_config(p).board.sensors for p in out.glob("nodes/*/agent.toml")}


def run(folder, boards):
    (folder / "boards.toml").write_text(boards)
    site = write_site(folder / "site.toml", SITE)
    return provision(site, folder / "boards.toml", gateway(), folder / "out")


def test_the_example_has_a_source_for_each_sensor(tmp_path):
    done = provision(DEPLOY / "site.toml", DEPLOY / "boards.toml", gateway(), tmp_path)
    assert done.sensor_warnings == []
    assert written(tmp_path)["shed"]["temperature"] == SensorConfig("iio", "bme280", "temp")
    assert "sensors" not in (tmp_path / "nodes/east/agent.toml").read_text()


def test_a_node_gets_what_it_lists_and_the_operator_hears_of_the_rest(tmp_path):
    boards = f"""
        sensors.air = {{ source = "iio", channel = "temp" }}
        sensors.'{ODD}'.source = "camera"
        sensors.mik.source = "w1"
        nodes.a.sensors.air.offset = -0.5
        nodes.b.sensors.air.source = "w1"
        nodes.s.sensors.air.source = "w1"
    """
    no_source, unlisted, unused = run(tmp_path, boards).sensor_warnings
    assert written(tmp_path / "out") == {
        "s": {},
        "a": {"air": SensorConfig("iio", channel="temp", offset=-0.5), ODD: SensorConfig("camera")},
        "b": {"air": SensorConfig("w1")},
    }
    assert no_source.startswith("the sensor 'mic' has no source on b,")
    assert unlisted.startswith("[sensors.air] is left out for s:")
    assert unused.endswith("no node of the site lists it; did you mean 'mic'?")


def test_a_table_is_checked_as_the_agent_will_check_it(tmp_path):
    with pytest.raises(InputError, match=r"node a: sensors\.air\.channel: is required"):
        run(tmp_path, 'sensors.air.source = "iio"')


def test_a_site_with_no_sources_still_deploys_with_a_warning(tmp_path):
    site = write_site(tmp_path / "site.toml", SITE)
    result = vsn(
        "deploy", "config", "--site", site, "--host", "localhost", "--out", tmp_path / "out"
    )
    assert result.returncode == 0
    assert "the sensor 'air' has no source on a, b" in result.stderr
