"""The controller, nodes and clients as separate processes."""

import json
import stat
import sys

import httpx
import pytest

from tests.support.processes import vsn, wait_for
from tests.support.sites import AT_A, MIDDLE, fork, request, write_request, write_site


def running(client):
    return {node.id: node.running for node in client.status().nodes if node.running}


def test_a_migration_over_mosquitto(processes, mosquitto, tmp_path):
    site = write_site(tmp_path / "site.toml", fork(cpu_mips=100, nodes={"b": {"battery_j": 9000}}))
    processes.nodes(site, mosquitto.url).wait_for_event("nodes.started")
    controller = processes.controller(site, "--broker", mosquitto.url, "--strategy", "mixed")
    client = controller.client

    assert client.submit(request("old", MIDDLE)).hosts == ["a"]
    wait_for(lambda: client.lease("old").state == "running")
    result = vsn("submit", write_request(tmp_path, request("new", AT_A)), env=controller.env)
    assert "point 0 of old moves from a to b" in result.stdout
    wait_for(lambda: running(client) == {"a": ["new"], "b": ["old"]})

    def steps():
        acked = [e for e in controller.events("command.acked") if e.get("request") == "old"]
        return [(e["command"], e["node"]) for e in acked if "point" in e]

    wait_for(lambda: len(steps()) == 4)
    assert steps() == [("deploy", "a"), ("migrate", "a"), ("deploy", "b"), ("remove", "a")]
    assert controller.stop() == 0


@pytest.fixture
def controller(processes, tmp_path):
    site = write_site(tmp_path / "site.toml", fork())
    started = processes.controller(site, "--strategy", "greedy")
    processes.nodes(site, started.broker_url)
    wait_for(lambda: all(node.online for node in started.client.status().nodes))
    return started


def test_submit_status_and_cancel(controller, tmp_path):
    env, file = controller.env, write_request(tmp_path, request("[b]café 1", AT_A))
    assert json.loads(vsn("submit", file, "--json", env=env).stdout)["hosts"] == ["a"]
    wait_for(lambda: running(controller.client))

    status = json.loads(vsn("status", "--json", env=env).stdout)
    (lease,), node = status["applications"], status["nodes"][1]
    assert (lease["id"], lease["state"], lease["hosts"]) == ("[b]café 1", "running", ["a"])
    assert (node["online"], node["running"], node["memory_kb"]) == (True, ["[b]café 1"], 842)
    assert node["battery_j"] < 32_400
    assert node["cpu_percent"] == pytest.approx(9.6)
    assert vsn("status", env=env).stdout.count("[b]café 1") == 2

    clash = vsn("submit", write_request(tmp_path, request("[b]café 1", MIDDLE)), env=env)
    assert (clash.returncode, "duplicate id" in clash.stderr) == (2, True)
    assert vsn("cancel", "[b]café 1", env=env).stdout == "[b]café 1: cancelled\n"
    wait_for(lambda: not running(controller.client))
    assert vsn("cancel", "other", env=env).stderr == "error: no lease has the id 'other'\n"

    rejected = vsn("submit", write_request(tmp_path, request("far", (900, 0))), env=env)
    assert (rejected.returncode, "no node covers point 0" in rejected.stdout) == (3, True)


def test_the_api_guards_its_token_and_its_input(controller, tmp_path):
    assert stat.S_IMODE((tmp_path / "state/operator.token").stat().st_mode) == 0o600
    url = controller.env["VSN_URL"] + "/v1/leases"
    good = {"Authorization": f"Bearer {controller.env['VSN_TOKEN']}"}
    with httpx.Client(trust_env=False) as http:
        assert http.post(url, json={}).status_code == 401
        assert http.post(url, json={}, headers={"Authorization": "Bearer no"}).status_code == 401
        assert http.post(url, content=b" " * 3_000_000, headers=good).status_code == 413
        answer = http.post(url, json={"duration_s": -1, "points": [[0, 0]]}, headers=good)
    assert answer.status_code == 422
    assert answer.json() == {"detail": "request: duration_s: must be greater than 0, got -1"}


def test_the_real_agent_serves_as_a_node(processes, mosquitto, tmp_path):
    site = write_site(tmp_path / "site.toml", fork())
    for name in ("s", "a", "b"):
        options = ["--site", "lab", "--node", name, "--broker", mosquitto.url]
        processes.start(sys.executable, "-m", "node_agent", *options)
    client = processes.controller(site, "--broker", mosquitto.url).client
    wait_for(lambda: all(node.online for node in client.status().nodes))
    assert client.submit(request("r", AT_A, duration_s=2)).admitted
    wait_for(lambda: client.lease("r").state == "completed")
    node = client.status().nodes[1]
    assert (node.battery_j, node.memory_kb > 0) == (None, True)


def test_simulated_nodes_run_a_program_and_its_data_comes_back(controller, tmp_path):
    (tmp_path / "two.py").write_text("print('=1+1')\nprint(-5)\n")
    file = tmp_path / "r.toml"
    file.write_text('id = "r"\nduration = "3s"\npoints = [[20, 14]]\nprogram = "two.py"\n')
    assert vsn("submit", file, env=controller.env).returncode == 0

    lines = vsn("data", "r", "--follow", env=controller.env).stdout.splitlines()
    samples = [(each["number"], each["node"], each["value"]) for each in map(json.loads, lines)]
    assert samples == [(0, "a", "=1+1"), (1, "a", "-5")]
    raw = vsn("data", "r", "--csv", "--raw", env=controller.env)
    assert (raw.stdout.splitlines()[1].endswith(",a,=1+1"), raw.stderr) == (True, "")
    table = vsn("data", "r", "--csv", env=controller.env)
    assert "--raw" in table.stderr
    assert [row.partition(",")[2] for row in table.stdout.splitlines()] == [
        "point,number,node,value",
        "0,0,a,'=1+1",
        "0,1,a,-5",
    ]
