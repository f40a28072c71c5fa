"""The dashboard shows nothing that is not so, or no longer so."""

import re
from datetime import timedelta

import pytest
from playwright.sync_api import expect

from controller.views import NewMaintenance, NewSeason
from tests.support.dashboard import button, choose_lease, choose_node, draft, sign_in
from tests.support.sites import AT_A, HOUR, fork, write_site

PHONE = {"width": 390, "height": 750}


@pytest.fixture
def vsn_site(tmp_path):
    return write_site(tmp_path / "site.toml", fork(cpu_mips=100))


def test_a_node_that_dies_before_the_ledger_knows_shows_its_last_reading(page, testbed):
    testbed.drain_battery("a", to_j=650)
    testbed.wait_until(lambda: testbed.node("a").battery_j < 700)
    testbed.kill_node("a")
    sign_in(page, testbed)
    expect(page.locator("#nodes tbody tr").first).to_contain_text(re.compile("a.*offline.*last 2%"))
    detail = choose_node(page, "a")
    expect(detail).to_contain_text("probably run out of battery: its last reading was 2%")
    expect(detail).to_contain_text(re.compile(r"2%, 6\d\d\S* J at its last reading, \w+ \d"))
    assert "no drain" not in detail.inner_text()
    testbed.client.drain("a")
    for word in "low", "drained", "offline":
        page.get_by_label("Find a node").fill(word)
        expect(page.locator("#nodes tbody tr")).to_have_text([re.compile("^a")])


def test_a_measured_draw_stands_beside_the_site_files(page, testbed):
    draw = {"used_w": 1.12, "file_w": 0.85, "measured_w": 1.118, "error_w": 0.021}
    detail = testbed.client.node("a").model_dump(mode="json") | {"idle": draw}
    page.route("**/v1/nodes/a", lambda route: route.fulfill(json=detail))
    sign_in(page, testbed)
    expect(choose_node(page, "a")).to_contain_text("1.118 W ± 0.02 measured; 0.85 W by the site")


def test_an_answer_says_what_remains_and_goes_when_it_is_undone(page, testbed):
    testbed.submit(["a"], id="later", start_in="5h")
    sign_in(page, testbed)
    detail, answer = choose_node(page, "a"), page.locator("#node-answer")
    button(detail, "Drain").click()
    expect(answer).to_have_text(re.compile("Drained a.*It puts at risk later"))
    testbed.client.resume("a")
    expect(answer).to_be_empty()

    testbed.client.book_maintenance(NewMaintenance(nodes=["a"], duration_s=HOUR))
    testbed.kill_node("a")
    button(detail, "Resume").click()
    expect(answer).to_contain_text("Resumed, but a is offline; a is booked out for maintenance")


def test_an_admission_goes_with_its_lease_which_then_says_when_it_ran(page, testbed):
    sign_in(page, testbed)
    plan = draft(page, "20, 14", {"Id": "short", "Duration": "3h"})
    button(page, "Submit").click()
    expect(plan).to_contain_text("short is admitted")
    testbed.advance("4m")
    testbed.client.cancel("short")
    expect(plan).to_contain_text("Add a point")
    told = r"Granted3hStarted\w+ \d.*Ended\w+ \d.*Ran for4m"
    expect(page.locator("#leases .chosen")).to_contain_text(re.compile(told))


def test_without_a_broker_the_banner_stays_in_view_and_no_node_passes_for_live(page, testbed):
    page.set_viewport_size(PHONE)
    sign_in(page, testbed)
    page.locator("#nodes").scroll_into_view_if_needed()
    status = testbed.client.status().model_dump(mode="json") | {"broker_connected": False}
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    expect(page.locator("#trouble")).to_contain_text("lost its broker")
    page.locator("#leases").scroll_into_view_if_needed()
    expect(page.locator("#trouble")).to_be_in_viewport(ratio=1)
    expect(page.locator("#nodes tbody tr").first).to_contain_text(re.compile("was asleep.*last"))


def test_a_frozen_controller_is_never_called_live(page, testbed):
    held = []
    page.route("**/v1/status", lambda route: held.append(route))
    page.goto(f"{testbed.client.url}/#token={testbed._mocks.token}")
    expect(page.locator("#liveness")).to_have_text(re.compile("connecting|not live"))
    expect(page.locator("#trouble")).to_contain_text("does not answer")
    page.unroute("**/v1/status")
    expect(page.locator("#liveness")).to_have_text("● live")


def test_only_the_run_under_maintenance_is_at_risk_among_all_of_a_repeat(page, testbed):
    runs = testbed.submit(["a"], id="daily", start_in="2h", every="daily", times=3).runs
    testbed.client.book_maintenance(NewMaintenance(nodes=["a"], start=runs[1], duration_s=600))
    sign_in(page, testbed)
    button(choose_lease(page, "daily"), "Its bookings").click()
    expect(page.locator("#calendar-grid .booking.own")).to_have_count(3)
    (marked,) = page.locator("#calendar-grid .booking.at-risk").all()
    assert "daily, run 2" in marked.get_attribute("aria-label")
    assert testbed.client.drain("a").at_risk == ["daily"]  # for its other runs


def test_an_event_of_another_day_has_its_date(page, testbed):
    page.clock.set_fixed_time(testbed.now() + timedelta(days=3))
    sign_in(page, testbed)
    expect(page.locator("#events time").last).to_have_text(re.compile(r"^\d+ \w+ .*\d\d:\d\d:\d\d"))


def test_the_operator_starts_a_season_books_maintenance_and_sees_who_did(page, testbed):
    testbed.wait_for(testbed.submit([AT_A], duration="20h", power_w=0.3))
    testbed.submit(["b"], id="named", start_in="30m")
    testbed.advance("3h")
    testbed.client.start_season(NewSeason(batteries=[], service_in_s=400 * HOUR))
    sign_in(page, testbed, testbed.client.create_token("olga", operator=True).token)
    expect(choose_node(page, "a")).to_contain_text(
        re.compile(r"At the service.*\d+d.* short at this pace, on ")
    )

    expect(page.locator("#identity")).to_contain_text("olga")

    button(page, "Book maintenance").click()
    page.get_by_label("Note, which tenants see").fill("new mast")
    button(page, "Book").click()
    expect(page.get_by_role("dialog")).to_contain_text("Book out a from now?")
    button(page, "Yes, book it").click()
    expect(page.locator("#booking-answer")).to_contain_text(re.compile("Booked .* on a: new mast"))
    button(page.locator("#booking-end"), "Cancel").click()
    button(page, "Yes, cancel it").click()
    expect(page.locator("#booking-answer")).to_contain_text("Cancelled")
    expect(page.locator("#booking-end li")).to_have_count(0)

    page.get_by_label("Next service").fill("2020-05-01T09:00")
    button(page, "Start a season").click()
    expect(page.locator("#season-form input:invalid")).to_be_focused()
    page.get_by_label("Next service").fill("2099-05-01T09:00")
    button(page, "Start a season").click()
    button(page, "Yes, start it").click()
    expect(page.locator("#season-answer")).to_contain_text("counted as full: 2")
    expect(page.locator("#season")).to_contain_text("1 May 2099")
    page.get_by_label("Who did what").check()
    expect(page.locator("#events li", has_text=re.compile("online|moved"))).to_have_count(0)
    for event in "season.started", "maintenance.cancelled", "maintenance.booked":
        expect(page.locator("#events li", has_text=event).first).to_contain_text("by olga")
