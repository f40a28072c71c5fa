"""A queued request holds the earliest start that fits, and may only move up."""

import pytest

from controller.admission import earliest
from controller.service import operations, queue
from controller.views import Quota
from tests.support.sites import AT_A, AT_B, MIDDLE, fork, request


@pytest.fixture(params=["priced", "greedy"])
def rig(make_rig, request):
    return make_rig(fork(cpu_mips=100), strategy=request.param)


def small(name, duration_s=8):
    return request(name, AT_A, cpu_mips=10, duration_s=duration_s)


def large(name, point=AT_A):
    return request(name, point, cpu_mips=95, duration_s=60)


def test_later_requests_only_fill_the_gaps_before_a_large_one(rig):
    rig.submit(small("first"), settle_s=1)
    outcome = rig.submit(large("large"), settle_s=0, queue_s=45)
    assert (outcome.admitted, outcome.state, outcome.starts_in_s) == (False, "queued", 7)
    assert (rig.view("large").reserved, rig.view("large").remaining_s) == (False, 45)
    assert not rig.submit(small("too long"), settle_s=0).admitted
    assert not rig.extend("first", 1, settle_s=0).admitted
    assert rig.submit(small("fits", duration_s=6), settle_s=0).admitted
    rig.restart_controller()
    rig.run(6.5)
    assert rig.running() == {"a": [("large", 0)]}
    assert (rig.view("large").duration_s, rig.logged("request.admitted")[-1]["strategy"]) == (
        60,
        "queue",
    )


def test_all_move_up_in_order_when_room_frees_and_none_is_put_back(rig):
    rig.submit(small("blocker", duration_s=100), settle_s=0)
    names = ["one", "two", "three"]
    assert [rig.submit(large(n), 0, queue_s=900).starts_in_s for n in names] == [100, 160, 220]
    rig.cancel("two")
    assert rig.submit(large("four"), 0, queue_s=900).starts_in_s == 220
    assert [rig.view(name).starts_in_s for name in ("one", "three")] == [100, 160]
    rig.cancel("blocker")
    rig.run(1)
    assert rig.lease("one").state == "running"
    starts_in_s = [rig.view(name).starts_in_s for name in ("three", "four")]
    assert starts_in_s == pytest.approx([59.1, 119.1], abs=0.11)  # it moves up within a tick


def test_with_no_start_in_time_it_holds_nothing_and_expires(rig):
    rig.submit(small("blocker", duration_s=100), settle_s=0)
    outcome = rig.submit(large("large"), 0, queue_s=30)
    assert (outcome.state, outcome.starts_at, outcome.suggestions.start_in_s) == (
        "queued",
        None,
        100,
    )
    assert rig.submit(small("other", duration_s=200), settle_s=31).admitted
    assert rig.lease("large").state == "expired"
    assert rig.controller.bookings._outlooks == {}


def test_a_place_on_a_node_that_fails_is_sought_anew(rig):
    rig.submit(small("on a", duration_s=100), settle_s=0)
    rig.submit(request("on b", AT_B, duration_s=200), settle_s=0)
    assert rig.submit(large("large", MIDDLE), 0, queue_s=900).starts_in_s == 100
    rig.set_drained("a", True)
    rig.run(1)
    assert (rig.view("large").starts_in_s, rig.view("large").at_risk) == (199, "")


def test_a_tenant_at_its_quota_waits_for_its_own_lease_to_end(rig):
    rig.controller.tenants.issue("ada", Quota(points=1))
    rig.submit(small("first", duration_s=50), 0, "ada")
    assert rig.submit(large("second", AT_B), 0, "ada", queue_s=900).starts_in_s == 50


@pytest.mark.parametrize("during", ["a pass", "a newcomer's decision"])
def test_room_that_frees_during_a_decision_goes_to_the_oldest(rig, mocker, during):
    rig.submit(small("blocker", duration_s=100))
    rig.submit(large("old"), queue_s=900)
    if during == "a pass":
        rig.submit(large("young"), queue_s=900)
    rig.meanwhile(mocker, lambda: rig.cancel("blocker"), 1 + (during != "a pass"))
    rig.submit(large("new"), queue_s=900)
    assert rig.running() == {"a": [("old", 0)]}


def test_a_battery_that_reads_low_costs_the_youngest_its_place(rig):
    rig.submit(small("blocker", duration_s=100))
    for name in ("old", "young"):
        rig.submit(large(name), queue_s=900)
    bookings = rig.controller.bookings
    bookings.correct_battery(1, -bookings.ledger.residual_j[1] - 5)
    rig.run(1)
    assert (rig.view("old").starts_in_s, rig.view("young").starts_in_s) == (96, None)


def queue_up(rig, count):
    rig.submit(large("head"), settle_s=0)
    for number in range(count):
        rig.submit(large(f"q{number}"), settle_s=0, queue_s=9000)


def test_a_cancel_that_frees_nothing_of_use_starts_no_search(rig, mocker):
    queue_up(rig, 5)
    rig.submit(request("elsewhere", AT_B, duration_s=9000))
    searches = mocker.spy(queue.Search, "run")
    rig.cancel("elsewhere")
    assert rig.submit(request("next", AT_B)).admitted
    assert searches.call_count == 0


def test_a_cancel_is_not_searched_for_those_that_start_before_it(rig, mocker):
    queue_up(rig, 5)
    rig.run(1)
    searches = mocker.spy(queue.Search, "run")
    rig.cancel("q3")
    rig.run(1)
    assert "q0" not in {call.args[0].case.request.id for call in searches.call_args_list}
    assert rig.view("q4").starts_in_s == 238


def test_a_search_skips_the_ends_of_what_is_not_in_its_way(rig, mocker):
    for number in range(20):
        rig.submit(request(f"b{number}", AT_B, start_in_s=1 + 2 * number, duration_s=1), 0)
    rig.submit(large("head"), settle_s=0)
    tries = mocker.spy(earliest, "_obstacles")
    assert rig.submit(large("q"), 0, queue_s=900, advise=False).starts_in_s == 60
    assert tries.call_count == 2


def test_a_call_waits_for_a_slow_queue_only_so_long_and_the_rest_moves_up_later(rig, mocker):
    queue_up(rig, 6)
    run = queue.Search.run

    def slowly(search, strategy):
        rig.clock._now += 0.2
        return run(search, strategy)

    searches = mocker.patch.object(queue.Search, "run", autospec=True, side_effect=slowly)
    rig.cancel("head")
    assert rig.finish(rig.requests.submit(request("other", AT_B))).admitted
    assert (searches.call_count, rig.lease("q0").state) == (2, "deploying")
    rig.run(2)
    starts_s = [rig.lease(f"q{number}").plan[0].start_s for number in range(1, 6)]
    assert starts_s == pytest.approx([rig.lease("q0").end_s + 60 * n for n in range(5)])


def test_freed_airtime_a_new_battery_and_a_higher_quota_each_move_the_queue(make_rig):
    rig = make_rig(fork(bandwidth_bps=20_000, battery_j=1000))
    rig.submit(request("talker", AT_B, rate_bps=15_000, duration_s=600))
    rig.submit(request("airtime", AT_A, rate_bps=15_000, duration_s=5), queue_s=900)
    rig.cancel("talker")
    rig.run(1)
    assert rig.lease("airtime").state == "running"

    rig.submit(request("energy", AT_A, rate_bps=1, duration_s=97, power_w=10), queue_s=900)
    rig.run(5)
    assert rig.lease("energy").state == "waiting"
    operations.replace_battery(rig.controller, "a")
    rig.run(1)
    assert rig.lease("energy").state == "running"

    rig.controller.tenants.issue("ada", Quota(points=1))
    for name in ("first", "quota"):
        rig.submit(request(name, AT_B, rate_bps=1, duration_s=500), tenant="ada", queue_s=900)
    operations.change_quota(rig.controller, "ada", Quota(points=2))
    rig.run(1)
    assert rig.lease("quota").state == "running"
