"""Why a node is offline, asked on its board and at the gateway; and a copied card."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from node_agent import __version__
from tests.support.lab import COUNTER, Lab
from tests.support.processes import vsn, wait_for
from tests.support.release import PYTHON
from tests.support.sites import AT_A, fork, program, write_site

AGENT = [sys.executable, "-m", "node_agent"]


@pytest.fixture
def lab(processes, mosquitto):
    return Lab(processes, mosquitto, fork())


def check(config, wait_s):
    """The exit code, and the lines that failed by their subject."""
    command = [*AGENT, "check", "--config", config, "--wait", str(wait_s)]
    result = subprocess.run(command, capture_output=True, text=True)
    lines = [line.split(None, 2) for line in result.stdout.splitlines()]
    return (
        result.returncode,
        {line[1]: line[2] for line in lines if line[0] == "FAIL"},
        result.stdout,
    )


def start_edited(lab, name, old, new, python=(sys.executable,), env=None):
    """An agent with a copy of a's configuration, and folders of its own."""
    text = (lab.folder / "a.toml").read_text().replace('-a"', f'-{name}"').replace(old, new)
    (config := lab.folder / f"{name}.toml").write_text(text)
    agent = lab.processes.start(*python, "-m", "node_agent", "--config", config, env=env)
    agent.wait_for_event("link.up")
    return config, agent


def test_the_check_follows_the_way_to_the_controller_and_names_where_it_ends(lab):
    lab.start_agent("a")
    lab.agents["a"].wait_for_event("link.up")
    config = lab.folder / "a.toml"
    code, failed, _ = check(config, 1)
    assert (code, list(failed)) == (1, ["controller"])

    lab.start_controller()
    code, failed, said = check(config, 60)
    assert (code, f"release {__version__} hears this node" in said) == (0, True), said
    assert "sink s has never been seen" in wait_for(lambda: lab.client.node("a").notes)[0]

    code, failed, _ = check(start_edited(lab, "site", '"lab"', '"lba"')[0], 1)
    assert (code, "on the site 'lba'" in failed["controller"]) == (1, True)
    code, failed, _ = check(start_edited(lab, "id", 'node = "a"', 'node = "A"')[0], 60)
    assert (code, "no node of this id" in failed["controller"]) == (1, True)

    second = subprocess.run([*AGENT, "--config", config], capture_output=True, text=True)
    assert second.returncode == 1
    assert f"by process {lab.agents['a'].popen.pid}" in second.stderr

    lab.agents["a"].stop()
    code, failed, _ = check(config, 60)
    assert (code, list(failed)) == (1, ["service"])


def test_a_controller_of_the_last_release_is_heard_too(lab, release):
    options = ["--site", write_site(lab.folder / "old.toml", fork()), "--broker", lab.broker.url]
    options += ["--state", lab.folder / "old-state", "--port", 0]
    old = lab.processes.start(*PYTHON, "-m", "controller", "controller", *options, env=release)
    old.wait_for_event("controller.started")
    lab.start_agent("a")
    lab.agents["a"].wait_for_event("link.up")
    code, _, said = check(lab.folder / "a.toml", 60)
    assert (code, "is of release 0.1" in said) == (0, True), said


def test_node_show_gives_what_the_agent_has_logged_and_who_was_never_seen(lab):
    lab.start_controller()
    lab.start_agent("a")
    lab.agents["a"].stop()
    start_edited(lab, "hook", "heartbeat_s", 'hooks.sleep = ["false"]\nheartbeat_s')
    wait_for(lambda: lab.client.node("a").errors)

    def show(*arguments):
        return vsn("node", "show", *arguments, env=lab.controller.env).stdout

    assert f"agent      {__version__}" in show("a")
    assert "hook.failed: " in show("a")
    assert show("b").startswith("b: never seen\n  last seen  never\n")
    assert json.loads(show("b", "--json"))["last_seen"] is None
    assert vsn("--version").stdout == f"vsn {__version__}\n"


def test_the_status_says_for_as_long_as_the_site_file_is_not_in_force(lab):
    lab.start_controller()
    good = lab.site.read_text()
    lab.site.write_text(f"nmae = 1\n{good}")
    wait_for(lambda: "nmae" in lab.client.status().site_fault)
    assert "SITE FILE NOT IN FORCE" in vsn("status", env=lab.controller.env).stdout
    lab.site.write_text(good)
    wait_for(lambda: not lab.client.status().site_fault)
    kept = [event.event for event in lab.client.events().events]
    assert {"controller.started", "site.rejected", "site.reloaded"} <= set(kept)


@pytest.mark.parametrize("is_old", [False, True], ids=["today's", "release 0.1"])
def test_a_copied_card_runs_nothing_and_a_cancel_leaves_nothing(lab, release, is_old):
    lab.start()
    assert lab.client.submit(program("r", AT_A, code=COUNTER)).admitted
    lab.counts("r", at_least=3)
    _, copy = start_edited(lab, "copy", "", "", PYTHON, release if is_old else None)
    lab.controller.wait_for_event("node.duplicate")
    assert "a second agent uses its id" in vsn("status", env=lab.controller.env).stdout
    _, pids = lab.counts("r", at_least=lab.client.lease("r").data.stored + 10)
    assert (len(set(pids)), copy.events("task.started")) == (1, [])
    lab.client.cancel("r")
    wait_for(lambda: not Path(f"/proc/{pids[0]}").exists())
