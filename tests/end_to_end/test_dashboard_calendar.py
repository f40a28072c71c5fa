"""Booking ahead in the dashboard, in a real browser."""

import re
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from controller.client import Client
from controller.views import NewMaintenance, NewSeason
from tests.support.dashboard import HOSTILE, button, draft, sign_in
from tests.support.sites import AT_A, HOUR, MIDDLE, fork, request, write_site

LIGHT = {"rate_bps": 100, "cpu_mips": 1, "power_w": 0.01}


@pytest.fixture
def vsn_site(tmp_path):
    return write_site(tmp_path / "site.toml", fork(cpu_mips=100, reserve_j=2000))


def set_zone(page, zone):
    page.context.new_cdp_session(page).send("Emulation.setTimezoneOverride", {"timezoneId": zone})


def cell(page, label):
    return page.get_by_role("grid").get_by_role("button", name=re.compile(label))


def test_a_tenant_follows_its_lease_across_the_calendar_and_sees_no_other_name(page, testbed):
    assert testbed.submit(["a", "b"], id="not-theirs", duration="6h", **LIGHT).admitted
    token = testbed.client.create_token("ada").token
    with Client(testbed.client.url, token) as ada:
        heavy = LIGHT | {"power_w": 0.6, "duration_s": 20 * HOUR, "start_in_s": HOUR}
        (handover,) = ada.submit(request("relay", MIDDLE, **heavy)).handovers
    source, target = handover.source, handover.target
    in_two_days = datetime.now(UTC) + timedelta(days=2)
    closure = NewMaintenance(nodes=["b"], start=in_two_days, duration_s=HOUR, note=HOSTILE)
    testbed.client.book_maintenance(closure)
    reads = []
    page.on("request", lambda sent: "/calendar" in sent.url and reads.append(sent.url))
    sign_in(page, testbed, token)
    expect(page.locator("#summary")).to_contain_text("Leases0 with 0 pointsReserved1 Lowest")
    assert reads == []

    page.get_by_role("tab", name="Calendar").click()
    first = cell(page, f"^relay, point 0: reserved on {source}.*hands over to {target}")
    second = cell(page, f"^relay, point 0: reserved on {target}.*takes over from {source}")
    taken = cell(page, f"^another tenant: running on {source}")
    before, after, other = (each.bounding_box() for each in (first, second, taken))
    track = page.locator("#calendar-ticks").bounding_box()
    at = track["x"] + track["width"] * handover.in_s / (24 * HOUR)
    arrow = page.locator("#calendar-handovers div").bounding_box()
    assert [before["x"] + before["width"], after["x"], arrow["x"]] == pytest.approx([at] * 3, abs=3)
    assert abs(before["y"] - other["y"]) >= other["height"]
    assert "not-theirs" not in page.content()
    cell(page, f"^{source}, ").hover()
    readout = page.locator("#calendar-readout")
    expect(readout).to_contain_text(re.compile(r"of 32.4 kJ now, 2[.\d]* kJ at the end.*of 2 kJ"))

    second.click()
    expect(page.locator("#leases .name")).to_be_focused()
    expect(page.locator("#leases .chosen")).to_contain_text(f"point 0, {source} → {target}")
    page.get_by_label("Span").select_option("1 week")
    cell(page, "^maintenance on b").hover()
    expect(readout).to_contain_text(HOSTILE)
    button(page, "Its bookings").click()
    expect(page.locator("#calendar-count")).to_have_text("2 of 3")


def test_a_repeat_is_reserved_in_the_browsers_zone_and_warns_of_its_risk(page, testbed):
    zone = "Asia/Kathmandu"
    set_zone(page, zone)
    sign_in(page, testbed)
    day = datetime.now(UTC).date() + timedelta(days=3)
    start = datetime.combine(day, time(22), ZoneInfo(zone))
    fields = {"Id": "nightly", "Duration": "1h", "Start": f"{day} 10pm"}
    plan = draft(page, "b", fields | {"Repeat every": "1 day", "Times": "3"})
    page.get_by_label("Exclusive hosts").check()
    expect(plan).to_contain_text(re.compile(f"Would be reservedStarts {start:%a} .*22:00.*3 runs"))
    expect(page.locator("#queue")).to_be_disabled()
    button(page, "Submit").click()
    item = page.locator("#leases .chosen")
    expect(item).to_contain_text(re.compile("nightly.*reserved.*run 1 of 3.*Starts.*22:00"))
    lease = testbed.client.lease("nightly")
    assert (lease.named, lease.starts_at) == (["b"], start)
    (row,) = (node for node in testbed.client.calendar(7 * 24 * HOUR).nodes if node.bookings)
    assert [booking.exclusive for booking in row.bookings] == [True] * 3

    button(page, "Extend run 1").click()
    expect(item).to_contain_text("for 2h")
    testbed.client.book_maintenance(NewMaintenance(nodes=["b"], start=start, duration_s=HOUR))
    testbed.client.start_season(NewSeason(batteries=[], service_in_s=60))
    testbed.advance("2 min")
    expect(item.locator(".risk")).to_contain_text(re.compile("At risk: .*maintenance"))
    assert item.inner_text().count("maintenance") == 1
    expect(page.locator("#overdue")).to_contain_text("has passed")
    button(page, "Cancel lease").click()
    button(page, "Yes, cancel it").click()
    testbed.wait_for("nightly", "cancelled")


def test_a_suggested_start_becomes_a_reservation_and_the_queue_shows_its_place(page, testbed):
    first = testbed.submit([AT_A], duration="1h")
    ends_at = datetime.now(UTC) + timedelta(seconds=testbed.client.lease(first.id).remaining_s)
    set_zone(page, "America/St_Johns")
    sign_in(page, testbed)
    plan = draft(page, "20, 14", {"Id": "next", "Duration": "1h", "CPU, MIPS": "60"})
    expect(plan.get_by_role("button", name="Queue it")).to_be_visible()
    page.get_by_label("Start", exact=True).fill("in 10 min")
    expect(plan.get_by_role("button", name="Queue it")).to_have_count(0)
    expect(plan).to_have_attribute("aria-busy", "false")
    plan.get_by_role("button", name="Reserve it").click()
    expect(plan).to_contain_text("Would be reserved")
    button(page, "Submit").click()
    expect(plan).to_contain_text("next is reserved")
    assert abs(testbed.client.lease("next").starts_at - ends_at) < timedelta(minutes=1)

    testbed.client.submit(request("last", AT_A), queue_s=5 * HOUR)
    last = page.locator("#leases > li").last
    expect(last).to_contain_text(re.compile("last.*queued.*Has a place at"))
    expect(page.locator("#summary")).to_contain_text("Leases1 with 1 pointReserved1 Queued1")


def test_a_large_calendar_is_walked_by_keyboard_across_a_change_of_the_clocks(page, testbed):
    """In Paris, 31 October 2027 has 25 hours."""
    start = datetime(2027, 10, 30, 21, 30, tzinfo=UTC)
    times = [(start + timedelta(hours=hours)).isoformat() for hours in range(7)]
    booking = {"kind": "reserved", "start": times[3], "end": times[4], "request": None}
    node = {"bookings": [booking], "capacity_j": None, "reserve_j": 0, "charge": []}
    calendar = testbed.client.calendar().model_dump(mode="json")
    nodes = [node | {"id": f"n{number}"} for number in range(1080)]
    calendar |= {"start": times[0], "end": times[6], "nodes": nodes}
    page.route("**/v1/calendar?*", lambda route: route.fulfill(json=calendar))
    set_zone(page, "Europe/Paris")
    sign_in(page, testbed)
    page.get_by_role("tab", name="Map").press("ArrowRight")
    ticks = ["31 Oct", "01:00", "02:00", "02:00", "03:00", "04:00"]
    expect(page.locator("#calendar-ticks time")).to_have_text(ticks)
    expect(page.locator("#calendar-zone")).to_contain_text("clocks go back 1h on Sun 31 Oct")

    page.set_viewport_size({"width": 360, "height": 700})
    page.get_by_label("Span").focus()
    for key in ("Tab", "ArrowRight", "End", "ArrowUp"):
        page.keyboard.press(key)
    reached = cell(page, r"reserved on n1078, .* 02:30 \+02:00 to 02:30 \+01:00")
    expect(reached).to_be_focused()
    expect(reached).to_be_in_viewport()
    assert page.get_by_role("grid").get_by_role("row").count() < 40
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.keyboard.press("Tab")
    expect(page.get_by_role("grid").locator(":focus")).to_have_count(0)
