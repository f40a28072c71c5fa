"""The dashboard in a real browser."""

import os
import pty
import re
import subprocess

import httpx
import pytest
from playwright.sync_api import expect

from controller.client import Client
from tests.support.dashboard import HOSTILE, button, map_labels, sign_in
from tests.support.measured_site import write_measured_site
from tests.support.processes import VSN
from tests.support.sites import AT_A, AT_B, MIDDLE, fork, request, write_site


@pytest.fixture
def vsn_site(tmp_path):
    """Each node has the CPU for one default request."""
    return write_site(tmp_path / "site.toml", fork(cpu_mips=100))


def click_map(page, testbed, point):
    testbed.wait_until(lambda: page.evaluate("view.width"))
    x, y = page.evaluate("point => view.toScreen(...point)", list(point))
    page.locator("#map").click(position={"x": x, "y": y})


def pixels_in(page, ink):
    """How much of the map has one of its colours."""
    return page.evaluate(
        """name => {
            const [map, wanted] = [byId("map"), ink[name].match(/\\d+/g).map(Number)];
            const { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
            let count = 0;
            for (let at = 0; at < data.length; at += 4)
                count += wanted.every((value, n) => Math.abs(data[at + n] - value) < 8);
            return count;
        }""",
        ink,
    )


def pan_beside(page, node, selector):
    """Brings a node to the left edge of something that lies over the map."""
    page.locator(selector).evaluate(
        """(cover, id) => {
            const [box, map] = [cover, byId("map")].map((each) => each.getBoundingClientRect());
            const [x, y] = view.toScreen(state.nodes.get(id).x, state.nodes.get(id).y);
            view.pan(box.left - map.left - 4 - x, box.bottom - map.top - 4 - y);
        }""",
        node,
    )


def labels_in_the_way(page):
    labels = map_labels(page)
    assert labels
    return {text: faults for text, faults in labels if faults}


def tab_to(page, target):
    for _ in range(60):
        if target.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab never reaches {target}")


def test_a_request_is_planned_and_submitted_from_the_map(page, testbed):
    sign_in(page, testbed)
    assert page.url == f"{testbed.client.url}/"
    page.get_by_role("tab", name="New request").click()
    page.get_by_label("Id", exact=True).fill("clicked")
    page.get_by_label("Power, W").fill("2")
    click_map(page, testbed, (20, 10.5))
    plan = page.get_by_role("region", name="Plan")
    expect(plan).to_contain_text(re.compile(r"Would be rejected.*a: lacks [\d,.]+ J"))

    plan.get_by_role("button", name="Shorten it").click()
    expect(plan).to_contain_text(re.compile("Would be admitted.*Point 0 on a, via s.*Pays"))
    assert testbed.client.status().applications == []
    page.get_by_label("Duration").fill("1h")
    button(page, "Submit").click()
    expect(plan).to_contain_text("clicked is admitted")
    lease = testbed.wait_for("clicked")
    assert (lease.hosts, lease.points[0]) == (["a"], pytest.approx((20, 10.5), abs=0.1))

    page.get_by_label("Extend by").fill("30 min")
    button(page, "Extend").click()
    expect(page.locator("#leases")).to_contain_text("Extended by 30m")
    assert testbed.client.lease("clicked").duration_s == 5400
    page.get_by_label("Extend by").fill("1w")
    button(page, "Extend").click()
    expect(page.locator("#leases")).to_contain_text(re.compile("Not extended.*lacks"))


def test_a_drain_shows_the_migration_and_the_nodes_battery(page, testbed):
    lease = testbed.submit([MIDDLE], duration="10h")
    (source,) = testbed.wait_for(lease).hosts
    (target,) = {"a", "b"} - {source}
    testbed.advance("2h")
    sign_in(page, testbed)
    click_map(page, testbed, (20, testbed.node(source).y))
    detail = page.get_by_role("region", name="Node detail")
    expect(detail.get_by_role("img", name="Battery history")).to_be_visible()
    expect(detail).to_contain_text(re.compile(r"measured.*Projected life\d+[dh]"))
    assert pixels_in(page, "move") == 0

    button(detail, "Drain").click()
    button(page, "Yes, drain it").click()
    expect(page.locator("#moves")).to_contain_text(f"{lease.id} moves from {source} to {target}")
    testbed.wait_until(lambda: pixels_in(page, "move"))
    assert labels_in_the_way(page) == {}
    for cover in "#map-hint", "#moves", "#zoom-out":
        pan_beside(page, source, cover)
        assert labels_in_the_way(page) == {}
    button(detail, "Resume").click()
    expect(detail).to_contain_text("Back in service")
    assert not testbed.node(source).drained


def test_a_node_goes_offline_and_the_events_can_be_filtered(page, testbed):
    testbed.wait_for(testbed.submit([AT_A], id="on-a"))
    testbed.kill_node("b")
    sign_in(page, testbed)
    events = page.locator("#events")
    expect(page.locator("#nodes tbody tr").first).to_contain_text(re.compile("b.*offline"))
    expect(page.locator("#summary")).to_contain_text("1 offline")
    testbed.wait_until(lambda: pixels_in(page, "bad"))
    button(page.locator("#nodes"), "b").click()
    expect(page.locator("#node")).to_contain_text("Last seen")

    page.get_by_label("Lowest level").select_option("warning")
    expect(events.locator("b")).to_have_text(["node.offline"])
    page.get_by_label("Lowest level").select_option("info")
    button(page.locator("#node"), "Its events").click()
    expect(events.locator("b")).to_have_text(["node.offline", "node.online"])
    page.get_by_label("Filter by node").fill("")
    page.get_by_label("Filter by request").fill("on-a")
    expect(events.locator("b")).to_have_text(["lease.running", "request.admitted"])


class TestMeasuredLinks:
    @pytest.fixture
    def vsn_site(self, tmp_path):
        return write_measured_site(tmp_path)

    def test_a_change_to_a_weak_link_shows_with_its_cause(self, page, testbed):
        sign_in(page, testbed)
        expect(page.locator("#legend")).to_contain_text("weak: under 50%")
        button(page.locator("#nodes"), "b").click()
        expect(page.locator("#node")).to_contain_text("good, 100% (ETX 1)")
        assert pixels_in(page, "bad") == 0

        testbed.client.drain("a")
        expect(page.locator("#node")).to_contain_text("weak, 36% (ETX 2.8)")
        expect(page.locator("#summary")).to_contain_text("Lowest link quality36% b")
        change = "b changed parent from a to s (quality 36%): a is out of service"
        expect(page.locator("#events")).to_contain_text(change)
        testbed.wait_until(lambda: pixels_in(page, "bad"))

    def test_an_ip_node_is_neither_a_sink_nor_cut_off(self, page, testbed):
        sign_in(page, testbed)
        expect(page.locator("#legend")).to_contain_text("on IP")
        page.get_by_label("Find a node").fill("on ip")
        expect(page.locator("#nodes tbody tr")).to_have_text([re.compile("far.*asleep.*on IP")])
        button(page.locator("#nodes"), "far").click()
        expect(page.locator("#node")).to_contain_text("its own, over IP")

    def test_a_survey_shows_while_it_runs(self, page, testbed):
        sign_in(page, testbed)
        status = testbed.client.status().model_dump(mode="json") | {"surveying": True}
        page.route("**/v1/status", lambda route: route.fulfill(json=status))
        expect(page.locator("#survey")).to_contain_text("Surveying links")
        page.unroute("**/v1/status")
        expect(page.locator("#survey")).to_be_empty()


def test_the_keyboard_does_it_all_and_keeps_its_place(page, testbed):
    keys = page.keyboard
    page.goto(testbed.client.url)
    expect(page.get_by_label("Token")).to_be_focused()
    keys.insert_text(testbed._mocks.token)
    keys.press("Enter")
    expect(page.locator("#site")).to_have_text("lab")
    tab_to(page, page.get_by_role("tab", name="Nodes"))
    for key in ("ArrowRight", "Tab"):
        keys.press(key)
    keys.insert_text("20, 14")
    keys.press("Enter")
    expect(page.locator("#outcome")).to_contain_text("Would be admitted")
    tab_to(page, button(page, "Submit"))
    keys.press("Enter")
    expect(page.get_by_label("Extend by")).to_be_visible()
    (mine,) = testbed.client.status().applications

    tab_to(page, page.get_by_label("Extend by"))
    keys.insert_text("2h")
    testbed.submit([AT_B], id="newcomer")
    expect(page.locator("#leases > li").first).to_contain_text("newcomer")
    expect(page.get_by_label("Extend by")).to_be_focused()
    expect(page.get_by_label("Extend by")).to_have_value("2h")
    tab_to(page, button(page, "Cancel lease"))
    keys.press("Enter")
    expect(button(page, "Keep")).to_be_focused()
    for key in ("Tab", "Enter"):
        keys.press(key)
    testbed.wait_for(mine.id, "cancelled")

    tab_to(page, page.locator("#map"))
    for key in ("+", "ArrowRight", "Enter"):
        keys.press(key)
    expect(page.locator("#points li")).to_have_text(re.compile(r"0 \(1[1-3][\d.]*, 0\)"))


def test_a_tenants_text_stays_text(page, testbed, tmp_path):
    program = tmp_path / "crash.py"
    program.write_text(f"raise SystemExit({HOSTILE!r})\n")
    testbed.submit([AT_B], id="not-theirs")
    sign_in(page, testbed, testbed.client.create_token(f"{HOSTILE}?").token)
    page.get_by_role("tab", name="New request").click()
    page.get_by_label("type a point").fill("20 14")
    button(page, "Add").click()
    page.get_by_label("Id", exact=True).fill(HOSTILE)
    page.get_by_text("Program and queue").click()
    page.locator("#program").set_input_files(program)
    button(page, "Submit").click()
    expect(page.locator("#leases pre").first).to_contain_text(HOSTILE)
    for part in ("#identity", "#usage", "#outcome", "#events", "#leases .name"):
        expect(page.locator(part)).to_contain_text(HOSTILE)
    expect(page.locator("img")).to_have_count(0)
    button(page.locator("#leases"), "a").click()
    expect(page.locator("#node")).to_contain_text("Battery")
    expect(button(page, "Drain")).to_have_count(0)
    assert "not-theirs" not in page.content()

    testbed.client.revoke_token(f"{HOSTILE}?")
    expect(page.locator("#sign-in")).to_contain_text("revoked")
    assert "onerror=alert" not in page.content()


def test_a_narrow_dark_window_queues_a_request_and_reports_what_is_lost(page, testbed):
    token = testbed.client.create_token("ada").token
    with Client(testbed.client.url, token) as ada:
        ada.submit(request("first", AT_A))
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark", reduced_motion="reduce")
    sign_in(page, testbed, token)
    expect(page.locator("body")).to_have_css("background-color", "rgb(13, 17, 23)")
    page.get_by_role("tab", name="New request").click()
    page.get_by_label("CPU, MIPS").fill("60")
    click_map(page, testbed, (20, 10.5))
    page.get_by_role("button", name="Queue it").click()
    expect(page.locator("#leases")).to_contain_text("queued")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    status = testbed.client.status().model_dump(mode="json") | {"broker_connected": False}
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    expect(page.locator("#trouble")).to_contain_text("lost its broker")
    page.route("**/v1/status", lambda route: route.abort("connectionrefused"))
    expect(page.locator("#trouble")).to_contain_text("The controller does not answer")
    page.unroute("**/v1/status")
    expect(page.locator("#trouble")).to_be_empty()


def test_the_page_works_under_a_sub_path_and_names_a_proxys_refusal(page, testbed):
    def forward(route):
        route.fulfill(response=route.fetch(url=route.request.url.replace("/testbed", "", 1)))

    page.route("**/testbed**", forward)
    page.route("**/testbed/v1/**", forward)
    with page.expect_request("**/testbed/v1/status"):
        page.goto(f"{testbed.client.url}/testbed#token={testbed._mocks.token}")
    expect(page.locator("#site")).to_have_text("lab")
    for status in 401, 200:
        refusal = {"status": status, "content_type": "text/html", "body": "<h1>Sign in</h1>"}
        page.route("**/v1/status", lambda route, _, refusal=refusal: route.fulfill(**refusal))
        expect(page.locator("#trouble")).to_contain_text(f"A proxy answers {status}: ")
    page.unroute_all(behavior="ignoreErrors")


def test_the_page_is_the_same_without_a_token_and_runs_only_its_own_script(testbed):
    with httpx.Client(base_url=testbed.client.url, trust_env=False) as http:
        stranger = http.get("/")
        known = http.get("/", headers={"Authorization": f"Bearer {testbed._mocks.token}"})
    assert (stranger.status_code, known.status_code, stranger.text) == (401, 200, known.text)
    policy = stranger.headers["Content-Security-Policy"]
    assert re.match(r"default-src 'none'; script-src 'sha256-\S+'; style-src 'sha256-\S+';", policy)
    assert "set-cookie" not in known.headers


def test_the_demo_sets_its_link_apart_on_a_terminal(vsn_site):
    ours, theirs = pty.openpty()
    command = [*VSN, "demo", "--site", vsn_site, "--strategy", "greedy", "--log-level", "error"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs) as demo:
        os.close(theirs)
        with os.fdopen(ours) as terminal:
            try:
                lines = (line.strip() for line in terminal)
                link = next(line for line in lines if line.startswith("http"))
                shell = next(line for line in lines if line.startswith("export"))
            finally:
                demo.terminate()
                demo.wait()
    url, token = link.split("/#token=")
    assert token
    assert shell.startswith(f"export VSN_URL={url} VSN_TOKEN=")


class TestSleepers:
    @pytest.fixture
    def vsn_site(self, tmp_path):
        keys = {"check_in_s": 3600, "idle_w": 1.1, "sleep_w": 0.03, "battery_j": 360_000}
        return write_site(tmp_path / "site.toml", fork(**keys))

    def test_they_say_when_they_are_due_and_what_a_drain_waits_for(self, page, testbed):
        (host,) = testbed.wait_for(testbed.submit([MIDDLE], duration="10h")).hosts
        (other,) = {"a", "b"} - {host}
        testbed.advance("10m")
        sign_in(page, testbed)
        expect(page.locator("#legend")).to_contain_text("missed a check-in")
        detail = page.get_by_role("region", name="Node detail")
        click_map(page, testbed, (20, testbed.node(other).y))
        expect(detail).to_contain_text(re.compile(r"in (49|50)m"))
        click_map(page, testbed, (20, testbed.node(host).y))
        button(detail, "Drain").click()
        button(page, "Yes, drain it").click()
        expect(detail).to_contain_text(f"until the check-in of {other}; do not switch it off yet")
