"""Commands that emulate radios take their kind from the site, unless told another."""

import pytest
from typer.testing import CliRunner

from controller.cli import serve
from tests.support.sites import chain, write_site


@pytest.mark.parametrize(("option", "module"), [([], "slip"), (["--radio", "xbee"], "xbee")])
@pytest.mark.parametrize(
    ("command", "starter"),
    [
        (["demo"], "controller.testbed.demo.Demo"),
        (
            ["nodes", "simulate", "--broker", "mqtt://127.0.0.1:1"],
            "controller.testbed.nodes.simulated_site",
        ),
    ],
)
def test_the_module_is_the_sites_by_default(tmp_path, mocker, command, starter, option, module):
    file = write_site(tmp_path / "site.toml", chain(link="radio", radio={"module": "slip"}))
    mocker.patch.object(serve, "start_logging")
    mocker.patch("controller.service.broker.wait_for_broker")
    started = mocker.patch(starter, side_effect=RuntimeError("far enough"))
    CliRunner().invoke(serve.app, [*command, "--site", str(file), *option])
    assert [each.radio for each in started.call_args.args if hasattr(each, "pcap")] == [module]
