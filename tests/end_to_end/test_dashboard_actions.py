"""The dashboard does what was meant, once."""

import re

import pytest
from playwright.sync_api import expect

from controller.client import Request
from tests.support.dashboard import button, choose_lease, choose_node, draft, sign_in
from tests.support.sites import AT_A, HOUR, fork, write_site


@pytest.fixture
def vsn_site(tmp_path):
    site = fork(cpu_mips=100, nodes={"a": {"sensors": ["light"]}})
    return write_site(tmp_path / "site.toml", site)


@pytest.fixture
def program(tmp_path):
    (path := tmp_path / "mine.py").write_text("import signal\nsignal.pause()\n")
    return path


def test_no_double_click_confirms_and_escape_dismisses(page, testbed):
    testbed.wait_for(testbed.submit([AT_A], id="mine"))
    sign_in(page, testbed)
    sent, dialog = [], page.get_by_role("dialog")
    page.on("request", lambda call: call.method != "GET" and sent.append(call.url))
    asking = {
        "Cancel the lease mine?": lambda: button(choose_lease(page, "mine"), "Cancel lease"),
        "Has a got a new battery?": lambda: button(choose_node(page, "a"), "Battery replaced"),
        "This now affects mine.": lambda: button(choose_node(page, "a"), "Drain"),
        "Drain the sink s?": lambda: button(choose_node(page, "s"), "Drain"),
    }
    for question, find in asking.items():
        find().dblclick()
        expect(dialog).to_contain_text(question)
        box = page.locator("#confirm-yes").bounding_box()  # as if it had come under the pointer
        page.mouse.move(box["x"] + 5, box["y"] + 5)
        page.mouse.down(click_count=2)
        page.mouse.up(click_count=2)
        page.keyboard.press("Escape")
        expect(dialog).to_be_hidden()
    assert sent == []


def test_a_double_click_extends_once_and_a_refusal_offers_what_fits(page, testbed):
    testbed.wait_for(testbed.submit([AT_A], id="mine", duration="1h"))
    testbed.submit([AT_A], start_in="5h")
    sign_in(page, testbed)
    item = choose_lease(page, "mine")
    expect(item).to_contain_text(re.compile(r"Started\w+ \d"))
    button(item, "Extend").dblclick(delay=120)
    expect(item).to_contain_text("Extended by 1h")
    page.get_by_label("Extend by").fill("10h")
    button(item, "Extend").click()
    expect(item).to_contain_text("Not extended")
    assert testbed.client.lease("mine").duration_s == 2 * HOUR
    item.get_by_role("button", name="which fits").click()
    expect(item).to_contain_text("Extended by 2h 5")
    assert testbed.client.lease("mine").duration_s == pytest.approx(5 * HOUR, rel=0.02)


def test_an_action_on_a_repeat_names_its_runs(page, testbed):
    testbed.submit(["a"], id="daily", start_in="2h", every="1d", times=3)
    sign_in(page, testbed)
    item = choose_lease(page, "daily")
    button(item, "Extend run 1").click()
    expect(item).to_contain_text("Extended by 1h: run 1 alone, of 3")
    button(item, "Cancel lease").click()
    expect(page.get_by_role("dialog")).to_contain_text("This cancels runs 1 to 3 of 3")
    button(page, "Yes, cancel it").click()
    expect(item).to_contain_text("Cancelled runs 1 to 3 of 3")


def test_submitting_again_after_a_lost_answer_makes_no_second_lease(page, testbed):
    def lose_the_answer(route):
        route.fetch()
        route.abort("connectionrefused")

    sign_in(page, testbed)
    plan = draft(page, "20, 14")
    page.route("**/v1/leases?*", lose_the_answer, times=1)
    button(page, "Submit").click()
    expect(plan).to_contain_text("Submit again: that cannot make a second lease")
    page.reload()
    button(page, "Submit").click()
    expect(plan).to_contain_text("was submitted before")
    assert len(testbed.client.status().applications) == 1


def test_the_plan_names_what_runs_and_a_typed_point_counts(page, testbed, program):
    sign_in(page, testbed)
    plan = draft(page, "20, 14", {"Id": "two"})
    expect(plan).to_contain_text("Programthe built-in samplerSensornone, so it reads the board's")
    expect(page.get_by_label("Sensor").first.locator("option")).to_have_text(
        ["board temperature", "light"]
    )
    page.locator("#program").set_input_files(program)
    expect(plan).to_contain_text("Programmine.py")
    expect(page.locator("#request")).to_contain_text(re.compile("queue: mine.py.*✓ Fits", re.S))

    page.get_by_label("type a point").fill("nowhere")
    button(page, "Submit").click()
    expect(page.locator("#point:invalid")).to_be_focused()
    page.get_by_label("type a point").fill("20, -14")
    button(page, "Submit").click()
    expect(plan).to_contain_text(re.compile("two is admitted.*mine.py"))
    assert testbed.client.lease("two").hosts == ["a", "b"]


def test_a_program_gets_a_files_defaults_but_a_typed_figure_stays(page, testbed, program):
    def figures():
        return [float(page.locator(f"[name={key}]").input_value()) for key in keys]

    keys, usual = ("rate_bps", "memory_kb", "cpu_mips", "power_w"), Request.model_fields
    sign_in(page, testbed)
    draft(page, "a")
    for_sampler = figures()
    page.get_by_text("Program and queue").click()
    page.locator("#program").set_input_files(program)
    assert figures() == [usual[key].default for key in keys]
    page.get_by_label("Power, W").fill("0.5")
    page.locator("#drop-program").click()
    assert figures() == [*for_sampler[:3], 0.5]


@pytest.mark.parametrize("typed", ["a b", "a , b,"])
def test_spaces_or_commas_part_the_nodes_to_book_out(page, testbed, typed):
    sign_in(page, testbed)
    page.get_by_role("tab", name="Service").click()
    page.get_by_label("Nodes to book out").fill(typed)
    button(page, "Book").click()
    expect(page.locator("#booking-answer")).to_contain_text("on a, b")


def test_a_draft_outlasts_a_reload_but_not_a_sign_out(page, testbed, program):
    sign_in(page, testbed)
    plan = draft(page, "a", {"Id": "kept", "Duration": "2h"})
    page.locator("select[name=sensor]").select_option("light")
    page.locator("#program").set_input_files(program)
    expect(plan).to_contain_text("Programmine.pySensorlight")
    page.reload()
    expect(plan).to_contain_text(re.compile("Programmine.pySensorlight.*Point 0 on a"))
    expect(page.get_by_label("Duration")).to_have_value("2h")
    with page.expect_navigation():
        button(page, "Sign out").click()
    assert page.evaluate("Object.keys(sessionStorage)") == []


def test_a_plan_speaks_the_forms_words_names_a_clashing_run_and_is_renewed(page, testbed):
    testbed.submit(["a"], start_in="25h", duration="2h")
    page.clock.install()
    sign_in(page, testbed)
    fields = {"CPU, MIPS": "60", "Start": "in 90 min", "Repeat every": "daily", "Times": "3"}
    plan = draft(page, "a", {"Duration": "1h"} | fields)
    expect(plan).to_contain_text(re.compile(r"Run 2, on \w+ \d+ \w+.* \d\d:\d\d, does not fit"))
    expect(plan).to_contain_text(re.compile(r"Reserve it: start \w+ \d+ \w+.* \d\d:\d\d, in "))
    with page.expect_request("**/v1/plans"):
        page.clock.fast_forward(20_000)

    page.get_by_label("Duration").fill("3d")
    expect(plan).to_contain_text("Repeat every is shorter than the duration")
    button(page, "Clear").click()
    draft(page, "b", {"Duration": "20y"})
    expect(plan).to_contain_text(re.compile("✕ Duration: "))
    page.get_by_label("Duration").fill("10d")
    page.get_by_label("Power, W").fill("0.28")
    plan.get_by_role("button", name="Shorten it").click()
    expect(page.get_by_label("Duration")).to_have_value(re.compile(r"^1d \d+h"))
    draft(page, "b")
    expect(plan).to_contain_text("has reached Points per node")
