"""Reservations, hand-overs and seasons, with real programs, a broker and the commands."""

import json
import os
import subprocess
from itertools import pairwise

import httpx
import pytest

from tests.support.lab import COUNTER
from tests.support.processes import vsn
from tests.support.release import PYTHON
from tests.support.sites import (
    FORK,
    HOUR,
    MIDDLE,
    program,
    request,
    site,
    write_request,
    write_site,
)

OLD_READER = """
from controller import client

with client.Client() as api:
    print(*sorted(f"{lease.id}:{api.lease(lease.id).state}" for lease in api.status().applications))
    api.node("b"), api.events(), api.usage(), api.data("named")
    asked = client.Request(id="old", duration_s=3600, points=[(20, 14)])
    print(api.extend("named", 5).admitted)
    print(api.plan(asked).blocked[0].hosts[0].obstacles[0].budget, api.submit(asked, 1e5).state)
    print(api.cancel("named").state)
"""


@pytest.fixture
def vsn_site(tmp_path):
    return write_site(tmp_path / "site.toml", site(FORK | {"c": (24, 0)}, sensing_range_m=10))


@pytest.fixture
def env(testbed, tmp_path):
    token = (tmp_path / "vsn-state/operator.token").read_text().strip()
    return {"VSN_URL": testbed.client.url, "VSN_TOKEN": token, "TZ": "Asia/Tokyo"}


def test_a_point_of_100_hours_runs_unbroken_across_three_batteries(testbed):
    client = testbed.client
    outcome = client.submit(
        program("long", MIDDLE, duration_s=100 * HOUR, power_w=0.2, code=COUNTER)
    )
    hosts = [*outcome.hosts, *(each.target for each in outcome.handovers)]
    assert sorted(hosts) == ["a", "b", "c"]
    ends_s = [0, *(each.in_s for each in outcome.handovers), 100 * HOUR]
    for host, (from_s, to_s) in zip(hosts, pairwise(ends_s), strict=True):
        testbed.wait_until(lambda h=host: [s.node for s in testbed.samples("long")].count(h) > 2)
        testbed.advance(to_s - from_s + 1)
    assert testbed.wait_for("long", "completed").reason == ""
    samples = sorted(client.samples("long", follow=True), key=lambda sample: sample.number)
    assert [sample.number for sample in samples] == list(range(len(samples)))
    # Two hosts run at once during a move, so their samples may alternate. Each keeps its count in
    # step with the numbers. A move between a print and its save repeats one count.
    leads = dict.fromkeys((s.node, int(s.value.split()[0]) - s.number) for s in samples)
    assert [node for node, _ in leads] == hosts
    assert {old - new for old, new in pairwise([1, *(lead for _, lead in leads)])} <= {0, 1}
    assert all(testbed.node(host).online and testbed.node(host).battery_j > 0 for host in hosts)
    assert not testbed.events("lease.degraded") + testbed.events("point.cut")


def test_the_commands_book_in_the_clients_zone_and_show_what_is_booked(testbed, env, tmp_path):
    def run(*arguments, code=0):
        done = vsn(*arguments, env=env)
        assert done.returncode == code, done.stderr
        return done.stdout + done.stderr

    night = tmp_path / "night.toml"
    night.write_text('id = "night"\npoints = ["a"]\nduration = "1h"\nexclusive = true\n')
    said = run("submit", night, "--start", "tomorrow 22:00", "--every", "1d", "--times", 2)
    assert "night: reserved" in said
    assert said.count("22:00 JST") == 2
    lease = testbed.client.lease("night")
    assert (lease.starts_at.hour, lease.starts_at.minute, lease.times) == (13, 0, 2)

    assert "nothing has changed" in run("update", night)
    assert "has moved its start" in run("update", night, "--start", "tomorrow 23:00")
    lease = testbed.wait_for("night", "reserved")

    other = write_request(tmp_path, request("other", "a"))
    clash = lease.starts_at.isoformat()
    assert "run 1 of 2" in run("plan", other, "--start", clash, "--every=2h", "--times=2", code=3)
    assert "in the past" in run("submit", other, "--start", "2020-01-01 10:00", code=2)
    assert "found for night" in run("maintenance", "book", "a", "--start", clash, "--for", "10min")
    testbed.wait_for_event("lease.at_risk", request="night")
    assert "at risk: run 1: a, the host" in run("status")
    headers = {"Authorization": f"Bearer {env['VSN_TOKEN']}"}
    metrics = httpx.get(f"{env['VSN_URL']}/metrics", headers=headers, trust_env=False).text
    assert {"vsn_leases_reserved 1.0", "vsn_leases_at_risk 1.0"} <= set(metrics.splitlines())
    rows = run("calendar", "--for", "3d", "--node", "a").splitlines()
    (strip,) = [row.split()[1] for row in rows if row.startswith("a ")]
    assert set(strip) == {".", "=", "x"}
    assert sum(row.startswith("night") and "reserved, exclusive" in row for row in rows) == 2

    change = json.loads(run("season", "start", "--node", "b", "--service", "in 3d", "--json"))
    assert change["batteries"] == ["b"]
    testbed.advance("4d")
    assert testbed.wait_for("night", "completed").run == 2
    testbed.wait_for_event("season.overdue")


def test_the_client_of_release_0_1_reads_every_answer(testbed, env, release):
    for asked in (
        request("named", "a", exclusive=True, start_in_s=600, every="1d", times=2),
        request("long", (22, -4), duration_s=60 * HOUR),
    ):
        assert testbed.client.submit(asked).admitted
    testbed.wait_for("long")
    assert (
        vsn("maintenance", "book", "s", "--start", "in 9d", "--for", "1h", env=env).returncode == 0
    )
    command = [*PYTHON, "-c", OLD_READER]
    said = subprocess.check_output(command, env=os.environ | env | release, text=True, timeout=60)
    assert said.split() == [
        "long:running",
        "named:queued",
        "True",
        "exclusive",
        "queued",
        "cancelled",
    ]
