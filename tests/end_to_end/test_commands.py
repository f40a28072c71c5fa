import json
import socket

import pytest

from controller.testbed.nodes import default_site
from tests.support.processes import VSN, free_port, vsn
from tests.support.sites import AT_A, HOUR, MIDDLE, fork, request, write_site, write_workload


@pytest.fixture
def site(tmp_path):
    return write_site(tmp_path / "site.toml", fork(cpu_mips=100, nodes={"b": {"battery_j": 9000}}))


@pytest.fixture
def workload(tmp_path):
    return write_workload(
        tmp_path / "workload.jsonl",
        (0, request("old", MIDDLE)),
        (600, request("new", AT_A)),
        (700, request("late", MIDDLE)),
        (2 * HOUR, request("last", MIDDLE)),
    )


def test_simulate_prints_a_summary_and_writes_a_trace(site, workload, tmp_path):
    trace = tmp_path / "trace.jsonl"
    result = vsn("simulate", site, workload, "--strategy", "mixed", "--trace", trace, "--json")
    summary = json.loads(result.stdout)
    counts = [
        summary[key] for key in ("offered", "admitted", "migrations", "activations", "fallbacks")
    ]
    assert counts == [4, 3, 1, 3, 0]
    both = {"old": ["b"], "new": ["a"]}
    placements = [json.loads(line)["placement"] for line in trace.read_text().splitlines()]
    assert placements == [{"old": ["a"]}, both, both, {"last": ["a"]}]


@pytest.mark.parametrize("on_mosquitto", [False, True])
def test_the_demo_runs_a_workload_to_its_end(site, workload, on_mosquitto, request):
    broker = ["--broker", request.getfixturevalue("mosquitto").url] if on_mosquitto else []
    result = vsn("demo", "--site", site, "--workload", workload, "--speed", 5000, "--json", *broker)
    summary = json.loads(result.stdout)
    assert (summary["admitted"], summary["completed"], summary["migrations"]) == (3, 3, 1)
    assert summary["samples"] >= 3
    assert summary["battery_gap_percent"] < 0.1
    assert {json.loads(line)["level"] for line in result.stderr.splitlines()} == {"info"}


def test_the_plain_demo_runs_until_it_is_interrupted(processes):
    demo = processes.start(*VSN, "demo")
    demo.wait_for_event("lease.running")
    assert demo.stop() == 0
    assert "admitted  " in demo.log_path.read_text()


def run_demo(folder, lease, *options):
    """Runs one short lease on the state in `folder`."""
    workload = folder / "one.jsonl"
    line = {"id": lease, "arrival_s": 0, "duration_s": 60, "points": ["n004"]}
    workload.write_text(json.dumps(line))
    return vsn("demo", "--state", folder / "state", "--workload", workload, *options)


def started_site(result):
    assert result.returncode == 0, result.stderr
    events = map(json.loads, result.stderr.splitlines())
    return next(event["site"] for event in events if event["event"] == "controller.started")


def test_the_demos_site_is_called_demo_and_its_state_opens_again(tmp_path):
    assert [started_site(run_demo(tmp_path, lease)) for lease in ("a", "b")] == ["demo", "demo"]


@pytest.mark.parametrize("name", ["s1-spread-0", "orchard"])
def test_the_demo_opens_an_older_demos_state_but_not_another_sites(name, tmp_path):
    site = write_site(tmp_path / "site.toml", default_site().model_copy(update={"name": name}))
    assert started_site(run_demo(tmp_path, "a", "--site", site)) == name
    again = run_demo(tmp_path, "b")
    if name == "orchard":
        assert again.returncode == 2
        assert "holds the state of site 'orchard', not 'demo'" in again.stderr
    else:
        assert started_site(again) == name


def assert_one_message(result, code, text):
    assert (result.returncode, result.stdout) == (code, "")
    (line,) = result.stderr.splitlines()
    assert text in line


def test_a_missing_file_is_bad_input(workload):
    assert_one_message(vsn("simulate", "no.toml", workload), 2, "no.toml: cannot read it")


def test_a_trace_never_overwrites_an_input(site, workload):
    assert_one_message(vsn("simulate", site, workload, "--trace", workload), 2, "would overwrite")


def test_a_port_in_use_changes_no_state(site, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = vsn("controller", "--site", site, "--state", tmp_path / "new", "--port", port)
    assert_one_message(result, 1, f"cannot listen on 127.0.0.1:{port} for the HTTP API")
    assert not (tmp_path / "new").exists()


def test_a_missing_broker_changes_no_state(site, tmp_path):
    url = f"mqtt://127.0.0.1:{free_port()}"
    options = ["--state", tmp_path / "new", "--port", 0, "--broker", url, "--broker-wait", 1]
    result = vsn("controller", "--site", site, *options)
    assert_one_message(result, 1, f"cannot use the broker at {url}")
    assert not (tmp_path / "new").exists()


def test_a_missing_controller_is_named():
    env = {"VSN_URL": f"http://127.0.0.1:{free_port()}", "VSN_TOKEN": "x"}
    assert_one_message(vsn("status", env=env), 1, "cannot reach the controller at http://127")
