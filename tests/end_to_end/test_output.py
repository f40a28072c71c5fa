"""Real agents through restarts, and what the commands make of a program's output."""

import json
import os
import pty
import random
import subprocess

import httpx
import pytest

from controller.feeds.formats import file_name
from controller.views import FileView
from tests.support.lab import COUNTER, Lab
from tests.support.processes import VSN, wait_for
from tests.support.sites import program, site

HERE = (0, 0)
ODD = rb"""
import os, random, vsn
os.write(1, b"\xff\x00-3\n\x1b[2J\xc2\x9b\n")
os.write(2, b"\x1b]0;title\x07\rfake\n")
vsn.send_file("a\\..\\\x1b.bin", random.Random(1).randbytes(1_000_000))
"""


@pytest.fixture
def lab(processes, mosquitto):
    return Lab(processes, mosquitto, site({"s": HERE})).start()


def vsn(lab, *arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 100} | options
    return subprocess.run([*VSN, *arguments], env=os.environ | lab.controller.env, **options)


def test_an_agent_that_is_restarted_out_of_reach_loses_nothing(lab):
    client = lab.client
    client.submit(program("once", HERE, code=b"print('job')"))
    client.submit(program("r", HERE, code=COUNTER))
    wait_for(lambda: client.lease("once").done and client.lease("r").data.stored)
    lab.broker.process.stop()
    lab.agents["s"].wait_for_event("link.failed")  # by which time samples are waiting
    assert lab.agents["s"].stop() == 0
    lab.broker.start()
    lab.start_agent("s")
    wait_for(lambda: len(set(list(lab.counts("r"))[1])) == 2)
    counts, _ = lab.counts("r")
    assert set(counts) == set(range(1, max(counts) + 1))
    assert len(counts) <= max(counts) + 1  # it may be ended between a print and its save
    assert (client.lease("once").data.stored, client.lease("r").data.cuts) == (1, 0)


def test_an_agent_that_is_killed_goes_on_from_a_saved_checkpoint_and_says_so(lab):
    lab.client.submit(program("r", HERE, code=COUNTER))
    lab.counts("r", at_least=40)
    lab.agents["s"].kill()
    lab.start_agent("s")
    wait_for(lambda: len(set(list(lab.counts("r"))[1])) == 2)
    counts, pids = lab.counts("r")
    assert counts[pids.index(pids[-1])] > 1
    assert b"unclean shutdowns" in vsn(lab, "data", "r").stderr


def test_bytes_files_and_the_log_reach_the_tenant_and_steer_no_terminal(lab, tmp_path):
    lab.client.submit(program("r", HERE, code=ODD, rate_bps=4e6, duration_s=600))
    wait_for(lambda: lab.client.lease("r").data.files)
    metrics = httpx.get(
        f"{lab.client.url}/metrics", headers=lab.client._http.headers, trust_env=False
    )
    assert "vsn_point_last_sample_timestamp_seconds" in metrics.text
    lab.client.cancel("r")

    saved = vsn(lab, "data", "r", "--follow", "--files", tmp_path / "out", check=True)
    (path,) = (tmp_path / "out").iterdir()
    assert (json.loads(saved.stdout)["path"], path.name[-11:]) == (str(path), "_a_..__.bin")
    assert path.read_bytes() == random.Random(1).randbytes(1_000_000)
    assert b",\xff\x00-3\r\n" in vsn(lab, "data", "r", "--csv", "--raw").stdout
    assert list(lab.client.frame("r").raw) == [b"\xff\x00-3", b"\x1b[2J\xc2\x9b"]

    for command in (["data"], ["data", "--csv", "--raw"], ["logs"], ["logs", "--json"]):
        ours, theirs = pty.openpty()
        vsn(lab, *command, "r", stdout=theirs, stderr=theirs, check=True)
        shown = os.read(ours, 100_000).decode()
        os.close(ours), os.close(theirs)
        assert "[2J" in shown or "title" in shown
        assert all(line.isprintable() for line in shown.replace("\r\r\n", "\r\n").split("\r\n"))


@pytest.mark.parametrize("name", ["../../x", "/etc/passwd", "..", "", "é" * 255, "a\0b"])
def test_no_name_leaves_the_folder(tmp_path, name):
    keys = {"time": "2026-03-01T09:30:00Z", "point": 0, "node": "a", "size": 0, "sha256": ""}
    (tmp_path / file_name(FileView(id=1, name=name, **keys))).touch()
    (made,) = tmp_path.iterdir()
    assert made.name.startswith("20260301T093000Z_p0_1_")
