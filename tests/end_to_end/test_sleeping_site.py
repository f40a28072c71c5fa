"""A sleeping site with real processes, as the commands and the metrics show it."""

import json

import httpx

from tests.support.processes import vsn, wait_for
from tests.support.sites import MIDDLE, fork, request, write_request, write_site

SPEED = ["--speed", 1000]


def test_nodes_sleep_serve_and_are_kept_up(processes, mosquitto, tmp_path):
    site = write_site(tmp_path / "site.toml", fork(link="ip", check_in_s=4000, battery_j=1e7))
    nodes = processes.nodes(site, mosquitto.url, *SPEED)
    controller = processes.controller(site, "--broker", mosquitto.url, *SPEED)
    client = controller.client

    def say(*arguments):
        result = vsn(*arguments, env=controller.env)
        assert result.returncode == 0, result.stderr
        return result.stdout

    wait_for(lambda: all(client.node(name).asleep_until for name in "ab"))
    asked = write_request(tmp_path, request("r", MIDDLE, duration_s=1e6))
    assert "r: running" in say("submit", asked, "--wait", "--queue", "1d")
    (host,) = client.lease("r").hosts
    (other,) = {"a", "b"} - {host}

    def metrics():
        headers = {"Authorization": f"Bearer {controller.env['VSN_TOKEN']}"}
        return httpx.get(f"{client.url}/metrics", headers=headers, trust_env=False).text

    wait_for(lambda: f'vsn_node_due_timestamp_seconds{{node="{other}"}}' in metrics())
    (kept,) = json.loads(say("node", "keep-up", other, "--for", "20d", "--wait", "--json"))
    assert (kept["online"], kept["asleep_until"]) == (True, None)
    assert f"{other}: kept up until" in say("status")
    assert f"{other}: may go down again" in say("node", "keep-up", "--all", "--end")
    wait_for(lambda: client.node(other).asleep_until)
    assert nodes.events("link.up") == []
