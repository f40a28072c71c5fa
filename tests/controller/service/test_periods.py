"""Requests with a period, and sensors that fail."""

import itertools
import math
from random import Random

import pytest

from controller.errors import InputError
from controller.model.request import Request
from controller.service.leases.records import OPERATOR
from controller.service.output import pages
from controller.service.record.view import record_view
from tests.support.sites import AT_A, HOUR, MIDDLE, fork, program, request, site

DAY = 24 * HOUR


def monitor(name, *points, **keys):
    return request(name, *points, **{"sensor": "temperature", "period_s": 300} | keys)


def fail(rig, node, when=lambda time_s: True):
    def source(time_s):
        if when(time_s):
            raise OSError("a loose wire")
        return 21.5

    rig.nodes[node].board.sensors["temperature"] = source


def mend(rig, node):
    fail(rig, node, lambda _: False)


def readings(rig, name="r"):
    rig.store_all()
    return record_view(rig.controller, name, OPERATOR).readings.model_dump()


def offsets_s(rig, name="r", point=0):
    times = [s.time.timestamp() for s in rig.page(name).samples if s.point == point]
    return [round(time - times[0]) for time in times]


def holds(rig, node):
    return [(hold.cause, hold.sensor) for hold in rig.node(node).holds]


@pytest.fixture
def rig(make_rig, slow_ticks):
    return make_rig(fork(sensors=["temperature"]))


def test_a_period_brings_a_samplers_needs_and_each_can_be_stated():
    asked = Request(id="r", duration="90d", points=["a"], sensor="temperature", period="5 min")
    needs = asked.period_s, asked.rate_bps, asked.memory_kb, asked.cpu_mips, asked.on_crash
    assert needs == (300, 1.18, 64, 2, "retry")
    assert 500 < asked.power_w * asked.duration_s < 550
    # These are the defaults of a request with no period, so a short form must not leave them out.
    stated = monitor("r", "a", power_w=0.2, rate_bps=12_000, on_crash="fail_lease")
    assert Request(**stated.brief()) == stated
    assert asked.brief().keys() == {"id", "duration_s", "points", "sensor", "period_s"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"period_s": 0.5}, "greater than or equal to 1"),
        ({"period_s": True}, "valid number"),
        ({"rate_bps": 1}, "this period takes 1.18; leave rate_bps out"),
        ({"max_silence_s": 300}, "must be longer than the period"),
        ({"period": "5 min"}, "give period or period_s, not both"),
    ],
)
def test_a_period_that_cannot_work_is_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        monitor("r", "a", **keys)


def test_a_period_that_nothing_would_obey_is_refused_and_other_settings_are_noted(rig):
    with pytest.raises(InputError, match=r"settings\.period_s: only a program reads settings"):
        rig.submit(request("r", AT_A, settings={"period_s": 300}))
    with pytest.raises(InputError, match="period: is for the built-in sampler"):
        rig.submit(program("r", AT_A, period_s=300))
    rig.submit(request("r", AT_A, settings={"gain": 2}))
    assert "settings are ignored, since it has no program" in rig.said("r")


@pytest.mark.parametrize("sensor", ["temperature", None])
def test_it_reads_once_in_each_period_and_not_at_the_end(rig, sensor):
    rig.submit(monitor("r", AT_A, duration_s=900, sensor=sensor), settle_s=910)
    assert (rig.view("r").state, offsets_s(rig)) == ("completed", [0, 300, 600])
    assert readings(rig) == {"due": 3, "delivered": 3, "missed": 0, "lost": 0, "other": 0}


def test_a_cameras_pictures_fit_the_rate_that_follows(make_rig, slow_ticks):
    rig = make_rig(fork(sensors=["camera"]))
    rig.submit(monitor("r", AT_A, duration_s=180, period_s=60, sensor="camera"), settle_s=190)
    assert readings(rig) == {"due": 3, "delivered": 3, "missed": 0, "lost": 0, "other": 0}


def test_a_fast_simulation_reads_ten_times_a_second_at_most(make_rig):
    rig = make_rig(fork(sensors=["temperature"]), speed=1000)
    rig.submit(monitor("r", AT_A, period_s=1, power_w=0), settle_s=5)
    assert 30 <= readings(rig)["delivered"] <= 37  # in the 3.6 s that its hour takes
    assert "could not read that often" in rig.said("r")


def test_the_phase_holds_through_a_move_a_reboot_and_a_restart(rig):
    [first] = rig.submit(monitor("r", MIDDLE), settle_s=100).hosts
    [move] = rig.set_drained(first, True)
    rig.run(300)
    rig.reboot(move.target, 5)
    rig.run(300)
    rig.restart_controller(after_s=20)
    rig.run(200)
    assert offsets_s(rig) == [0, 300, 600, 900]


def test_an_update_of_the_period_starts_a_new_count(rig):
    rig.submit(monitor("r", AT_A), settle_s=400)
    rig.update(monitor("r", AT_A, period_s=60), settle_s=130)
    assert offsets_s(rig) == [0, 300, 400, 460, 520]
    assert readings(rig)["due"] == 5
    rig.update(program("r", AT_A), settle_s=3)
    assert "started with no checkpoint" in rig.said("r")


def test_each_run_of_a_repeat_reads_from_its_own_start(rig):
    rig.submit(monitor("r", AT_A, duration_s=100, period_s=60, every_s=250, times=2), settle_s=360)
    assert offsets_s(rig) == [0, 60, 250, 310]
    assert readings(rig) == {"due": 4, "delivered": 4, "missed": 0, "lost": 0, "other": 0}


def test_a_sensor_that_fails_for_75_s_delays_one_reading_and_ends_nothing(rig):
    start_s = rig.clock.time()
    fail(rig, "a", lambda time_s: 299 < time_s - start_s < 375)
    rig.submit(monitor("r", "s", "a", "b", duration_s=90 * DAY), settle_s=370)
    view = rig.view("r")
    assert (view.state, view.unreadable) == ("running", [1])
    assert view.reason == "retrying point 1: the sensor 'temperature' cannot be read on a"
    assert holds(rig, "a") == [("sensor", "temperature")]
    rig.run(240)
    assert (rig.view("r").reason, holds(rig, "a")) == ("", [])
    assert offsets_s(rig, point=1) == [0, pytest.approx(379, abs=4), 600]
    assert offsets_s(rig, point=2) == [0, 300, 600]
    assert [len(rig.logged(f"sensor.{what}")) for what in ("failed", "restored")] == [1, 1]
    assert not rig.logged("program.crashed")


def test_a_longer_fault_is_a_gap_that_is_counted_and_explained(rig):
    rig.submit(monitor("r", "a", period_s=60, duration_s=600), settle_s=30)
    fail(rig, "a")
    rig.run(230)
    mend(rig, "a")
    rig.run(200)
    fail(rig, "a")
    rig.run(150)
    assert rig.view("r").state == "completed"
    assert readings(rig) == {"due": 10, "delivered": 5, "missed": 5, "lost": 0, "other": 0}
    assert "a loose wire; trying again until it reads" in rig.said("r")
    assert "; readings missed: 3" in rig.said("r")


@pytest.mark.parametrize("strategy", ["greedy", "priced", "mixed"])
def test_a_point_moves_off_a_dead_sensor_and_its_reading_is_only_late(
    make_rig, slow_ticks, strategy
):
    rig = make_rig(fork(sensors=["temperature"]), strategy=strategy)
    [dead] = rig.submit(monitor("r", MIDDLE)).hosts
    fail(rig, dead)
    rig.run(400)
    assert offsets_s(rig) == [0, pytest.approx(364, abs=5)]
    assert [move["cause"] for move in rig.logged("point.moved")] == ["sensor"]
    later = rig.submit(monitor("later", MIDDLE))
    assert (later.hosts, later.fallback) == (list(rig.lease("r").hosts), "")
    assert later.hosts != [dead]


@pytest.mark.parametrize("code", [None, b"reads"], ids=["sampler", "program"])
def test_in_any_mode_a_dead_sensor_is_held_until_it_reads_again(rig, code):
    fail(rig, "a")
    rig.submit(request("r", AT_A, sensor="temperature").with_code(code))
    for run in rig.runners["a"].runs:
        run.listener.sensors.read("temperature", lambda _: None)
        run.keep_crashing("the program exited with 1")
    rig.run(20)
    assert rig.view("r").state == "failed"
    assert rig.view("r").reason.endswith("a cannot read its sensor 'temperature'")

    rig.reboot("a", 5)
    rig.restart_controller()
    rig.until(lambda: rig.controller.ready)
    refused = rig.submit(request("same", AT_A, sensor="temperature"))
    assert (
        refused.reason == "no host for point 0 at (20, 14): a cannot read its sensor 'temperature'"
    )
    assert rig.submit(request("other", AT_A, duration_s=5)).admitted
    assert rig.submit(monitor("named", "a", duration_s=5), settle_s=10).admitted

    mend(rig, "a")
    assert rig.until(lambda: not holds(rig, "a")) < 5
    assert rig.submit(request("same", AT_A, sensor="temperature")).admitted


def test_a_sensor_that_fails_every_other_time_is_neither_held_nor_missed(rig):
    dice = Random(0)
    fail(rig, "a", lambda _: dice.random() < 0.5)
    rig.submit(monitor("r", "a", period_s=30, duration_s=900), settle_s=910)
    assert readings(rig)["delivered"] == 30
    assert (rig.logged("sensor.failed"), rig.said("r")) == ([], "")


def test_three_days_of_a_90_day_lease_account_for_every_reading(make_rig, mocker):
    mocker.patch("controller.service.controller.TICK_S", 30)
    mocker.patch("controller.service.controller._STALL_S", 60)
    places = {"s": (0, 0)} | {f"n{n}": (10 + n, n) for n in range(10)}
    equipped = {name: {"sensors": ["temperature"]} for name in places if name != "s"}
    rig = make_rig(site(places, nodes=equipped), heartbeat_s=150)
    start_s, dice = rig.clock.time(), Random(24)
    # By node: when its sensor is dead. They begin and end clear of the periods' edges.
    outages = {f"n{n}": [] for n in range(10)}
    for n, length_s in enumerate([75, 75, 1000, 4 * HOUR + 150, DAY + 150, 9 * DAY]):
        for _ in range(3 if length_s < DAY else 1):
            from_s = 300 * dice.randrange(1, 500) - 10
            outages[f"n{n}"].append((from_s, from_s + length_s))
    for node, spans in outages.items():
        fail(rig, node, lambda t, spans=spans: any(a < t - start_s < b for a, b in spans))
    fail(rig, "n6", lambda _: dice.random() < 0.3)

    asked = monitor("r", all_nodes=True, duration_s=90 * DAY)
    assert rig.submit(asked, settle_s=DAY + 50).hosts == list(outages)
    rig.reboot("n7", after_s=HOUR, in_order=False)
    rig.run(HOUR)
    rig.restart_controller(after_s=900)
    rig.run(start_s + 3 * DAY - 100 - rig.clock.time())

    periods, samples, cursor = 3 * DAY // 300, [], 0
    while (page := rig.page("r", cursor)).samples:
        samples, cursor = samples + page.samples, page.cursor
    first_at = min(sample.time.timestamp() for sample in samples)
    read = [(s.node, math.floor((s.time.timestamp() - first_at + 1) / 300)) for s in samples]
    dead = {
        (node, n)
        for node, spans in outages.items()
        for n in range(periods)
        if any(a < 300 * n and b > 300 * (n + 1) for a, b in spans)
    }
    unpowered = {("n7", n) for n in range(289, 300)}
    missing = set(itertools.product(outages, range(periods))) - set(read)
    assert len(read) == len(set(read))
    assert missing == dead | unpowered
    assert readings(rig) == {
        "due": 10 * periods,
        "delivered": len(read),
        "missed": len(dead) - 1,  # n5 is still trying in the present period
        "lost": 0,
        "other": len(unpowered) + 1,
    }
    assert (rig.view("r").state, rig.view("r").unreadable) == ("running", [5])
    assert len(pages.logs(rig.database, rig.lease("r"), pages.Paging()).lines) < 50
