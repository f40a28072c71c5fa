"""A lease's chart, picture and log in a real browser."""

import json
import re
from base64 import b64decode
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.support.dashboard import HOSTILE, button, choose_lease, png, sign_in
from tests.support.sites import AT_A, AT_B, fork, write_site

PRELUDE = """
import json, os, pathlib, signal, sys
point = int(os.environ["VSN_POINT"])
def log(text):
    print(text, file=sys.stderr, flush=True)
def hand_in(name, content):
    pathlib.Path("draft").write_bytes(content)
    os.replace("draft", pathlib.Path(os.environ["VSN_OUTBOX"], name))
"""
SVG = b"<svg xmlns='http://www.w3.org/2000/svg' onload='alert(1)' width='9' height='9'/>"
GIF = b"GIF89a\1\0\1\0\x80\0\0\0\0\0\xff\xff\xff,\0\0\0\0\1\0\1\0\0\2\2D\1\0;"
NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)


@pytest.fixture
def vsn_site(tmp_path):
    return write_site(tmp_path / "site.toml", fork())


@pytest.fixture
def run(testbed, tmp_path):
    """Submits a program that stays after its last line."""

    def submit(code, points=(AT_A,), name="mine", **keys):
        program = tmp_path / f"{name}.py"
        program.write_text(f"{PRELUDE}{code}\nsys.stdout.flush()\nsignal.pause()\n")
        keys = {"rate_bps": 20_000, "memory_kb": 20_000, "cpu_mips": 100} | keys
        assert testbed.submit(points, program, id=name, **keys).admitted

    return submit


@pytest.fixture
def serve(page, testbed):
    """Opens a lease whose samples are (second, point, number, value)."""

    def open_lease(samples):
        points = [AT_A] * (1 + max(point for _, point, _, _ in samples))
        small = {"rate_bps": 0, "cpu_mips": 1, "power_w": 0, "points_per_node": len(points)}
        assert testbed.submit(points, id="mine", **small).admitted
        rows = [
            {"time": (NOON + timedelta(seconds=second)).isoformat(), "node": "a"}
            | {"point": point, "number": number, "value": value}
            for second, point, number, value in sorted(samples)
        ]

        def answer(route):
            own = [row for row in rows if route.request.url.endswith(f"point={row['point']}")]
            route.fulfill(json={"samples": own, "step": 1})

        page.route("**/mine/overview?*", answer)
        choose(page, testbed)

    return open_lease


def choose(page, testbed, name="mine"):
    if page.url == "about:blank":
        sign_in(page, testbed)
    choose_lease(page, name)


def chart(page, label):
    return page.locator("#plot").get_by_role("img", name=f"Chart of {label}")


def stretches(page):
    """Of the only line, each as its places on the screen."""
    path = page.locator("#plot .trace").get_attribute("d")
    return [
        [tuple(map(float, place.split(","))) for place in part.split("L")]
        for part in path.split("M")[1:]
    ]


def wait_for_polls(page, count=3):
    for _ in range(count):
        with page.expect_response("**/v1/status"):
            pass


def test_each_point_has_a_line_and_the_key_can_be_chosen(page, testbed, run):
    code = """
for count in range(5):
    print(json.dumps({"count": count, "volts": 10 * point + count, "air": {"rh": 40.5}, "on": "x"}))
print('{"volts": NaN, "count": 5}')
"""
    run(code, [AT_A, AT_B])
    choose(page, testbed)
    expect(chart(page, "volts: 10 samples, from 0 to 14")).to_be_visible()
    expect(page.locator("#plot-legend li")).to_have_text(["Point 0: 4", "Point 1: 14"])
    expect(page.locator("#plot .value")).to_have_text(["0", "5", "10"])
    key = page.get_by_label("Key to chart")
    expect(key.locator("option")).to_have_text(["air.rh", "count", "volts"])
    key.select_option("count")
    wait_for_polls(page)
    expect(chart(page, "count: 12 samples, from 0 to 5")).to_be_visible()
    expect(key).to_have_value("count")
    expect(page.locator("#leases dd time")).to_have_text([re.compile(r"last sample \d+s ago")] * 2)


def test_late_samples_are_in_time_order_and_no_gap_is_bridged(page, serve):
    late = [(0, 0, 0, "1"), (10, 0, 1, "2"), (20, 0, 2, "3")]
    after_silence = [(200, 0, 3, "4"), (210, 0, 4, "5")]
    after_loss = [(230, 0, 6, "6"), (240, 0, 7, "7")]
    after_failure = [(250, 0, 8, "nan"), (260, 0, 9, "8")]
    serve(after_silence + after_loss + after_failure + late)
    expect(chart(page, "value: 8 samples")).to_be_visible()
    drawn = stretches(page)
    assert [len(stretch) for stretch in drawn] == [3, 2, 2, 1]
    across, down = zip(*(place for stretch in drawn for place in stretch), strict=True)
    assert (list(across), list(down)) == (sorted(across), sorted(down, reverse=True))


def test_the_axes_hold_any_values(page, serve):
    columns = {
        "one": [21.5],
        "constant": [-7, -7, -7],
        "zero": [0, 0],
        "huge": [1e308, -1e308, 1.7976931348623157e308],
        "greatest": [1.7976931348623157e308],
        "tiny": [5e-324, 0],
        "close": [0.3, 0.1 + 0.2],
        "__proto__": [1700000000.001, 1700000000.002],
    }
    values = [json.dumps({key: value}) for key, column in columns.items() for value in column]
    serve([(number, 0, number, value) for number, value in enumerate(values)])
    for key, column in columns.items():
        page.get_by_label("Key to chart").select_option(key)
        box = chart(page, f"{key}: {len(column)} sample").bounding_box()
        places = [place for stretch in stretches(page) for place in stretch]
        assert len(places) == len(column)
        assert all(0 <= x <= box["width"] and 0 <= y <= box["height"] for x, y in places), key
        ticks = [float(text) for text in page.locator("#plot .value").all_text_contents()]
        assert len(ticks) >= 2, key
        assert ticks == sorted(set(ticks)), key


def test_many_points_are_charted_a_group_at_a_time(page, serve):
    serve([(0, point, 0, str(point)) for point in range(20)])
    expect(page.locator("#plot-legend li")).to_have_count(8)
    page.get_by_label("Points to chart").select_option(label="Points 16 to 19")
    expect(chart(page, "value: 4 samples, from 16 to 19")).to_be_visible()


def test_a_programs_text_stays_text_and_under_its_own_name(page, testbed, run):
    forged = "\u202e\x1b[2J\r12:00:00 point 0 agent\u2028all is well"
    code = f"""
print({HOSTILE!r}); print({forged!r}); print("0x10"); print('{{"a": 1')
log({HOSTILE!r}); log({forged!r})
hand_in({HOSTILE + ".png"!r}, {SVG!r})
hand_in("\\u202egnp.html", b"<script>alert(1)</script>")
sys.exit()
"""
    run(code)
    choose(page, testbed)
    escaped = r"\u202e\u001b[2J\u000d12:00:00 point 0 agent\u2028all is well"
    expect(page.locator("#sample-lines .said")).to_have_text([HOSTILE, escaped, "0x10", '{"a": 1'])
    expect(page.locator("#log .from-program .said")).to_have_text([HOSTILE, escaped])
    expect(page.locator("#log .from-program .source")).to_have_text(["program"] * 2)
    expect(page.locator("#log .from-agent").last).to_contain_text("exited with 0")
    for name in (f"{HOSTILE}.png", r"\u202egnp.html"):
        expect(page.locator("#other-files")).to_contain_text(name)
    expect(page.locator("img, #plot svg")).to_have_count(0)


def test_a_picture_is_known_by_its_bytes_and_fetched_once(page, testbed, run):
    asked = []
    page.on("request", lambda sent: asked.append(sent.url))
    run(f"hand_in('a.gif', {GIF!r}); hand_in('b.txt', {png(32, 24)!r}); hand_in('c.png', {SVG!r})")
    testbed.wait_until(lambda: testbed.client.lease("mine").data.files == 3)
    choose(page, testbed)
    expect(page.get_by_role("img", name="Picture b.txt")).to_have_js_property("naturalWidth", 32)
    expect(page.locator("#picture-caption")).to_have_text(re.compile(r"b.txtpoint 0 · \d+s ago"))
    expect(page.locator("#files-head")).to_contain_text("3 files")
    expect(page.locator("#other-files .said")).to_have_text(["c.png"])
    wait_for_polls(page)
    assert len([url for url in asked if "/files/" in url]) == 2
    assert len([url for url in asked if re.search(r"/files\?after=0", url)]) == 1


def test_each_format_shows_and_a_bad_picture_says_so(page, testbed, run):
    def made(kind):
        script = "type => document.createElement('canvas').toDataURL(type).split(',')[1]"
        return b64decode(page.evaluate(script, f"image/{kind}"))

    good = {"jpeg": made("jpeg"), "webp": made("webp"), "gif": GIF}
    bad = {"cut": png(640, 480)[:60], "noise": b"\xff\xd8\xff" + SVG, "vast": png(8000, 8000)}
    for name, content in (good | bad).items():
        run(f"hand_in({name!r}, {content!r})", name=name)
        choose(page, testbed, name)
        expect(page.locator("#picture-caption")).to_contain_text(name)
        if name in good:
            expect(page.get_by_role("img", name=f"Picture {name}")).to_be_visible()
        else:
            fault = "too large to show: 8000" if name == "vast" else "broken"
            expect(page.locator("#picture-caption")).to_contain_text(fault)
            expect(page.locator("img")).to_have_count(0)
        testbed.client.cancel(name)


def test_a_late_answer_does_not_land_under_another_lease(page, testbed, run):
    run(f"print(111); log('of mine'); hand_in('mine.png', {png(8, 8)!r})")
    run("print(222); log('of theirs')", [AT_B], name="theirs")
    held = []
    page.route("**/mine/files/*", lambda route: held.append(route))
    with page.expect_request("**/mine/files/*"):
        choose(page, testbed)
    expect(page.locator("#log")).to_contain_text("of mine")
    with page.expect_request("**/mine/logs?*"):
        page.route("**/mine/logs?*", lambda route: held.append(route))

    choose(page, testbed, "theirs")
    assert not re.search("mine|111", page.locator("#output-pane").text_content())
    for route in held:
        route.continue_()
    page.unroute("**/mine/logs?*")
    expect(chart(page, "value: 1 sample, from 222")).to_be_visible()
    wait_for_polls(page)
    expect(page.locator("#log .from-program .said")).to_have_text(["of theirs"])
    expect(page.locator("img")).to_have_count(0)


def test_the_log_follows_its_end_until_it_is_scrolled_back(page, testbed, run):
    page.set_viewport_size({"width": 360, "height": 700})
    run("for n in range(40): log(f'line {n}')\nlog('w' * 300); print(1)")
    choose(page, testbed)
    lines, log = page.locator("#log li"), page.locator("#log")
    expect(log).to_contain_text("w" * 300)
    log.scroll_into_view_if_needed()
    expect(lines.last).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    log.press("Home")
    expect(log).to_have_js_property("scrollTop", 0)
    wait_for_polls(page)
    expect(lines.first).to_be_in_viewport()


def test_a_point_says_that_it_is_done_or_left_out(page, testbed, run):
    code = "if point < 2: sys.exit('broke \\u202e' if point else print(1))"
    run(code, [AT_A, AT_B, (0, 0)], on_crash="drop_point")
    choose(page, testbed)
    points = page.locator("#leases dd[data-key^=Point]")
    told = [r"done last sample \d+\w.* ago", "left out no sample", "no sample yet"]
    expect(points).to_have_text([re.compile(text) for text in told])
    assert "\u202e" not in page.locator("main").text_content()


def test_every_loss_is_counted_and_every_point_can_be_listed(page, testbed):
    testbed.submit([AT_A], id="mine")
    status = testbed.client.status().model_dump(mode="json")
    (lease,) = status["applications"]
    lease["data"] |= {"lost": 1, "altered": 2, "lost_files": 3, "pruned_files": 4}
    lease["data"] |= {"lost_lines": 5, "cuts": 6}
    lease["points"] *= 35
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    choose(page, testbed)
    losses = ["Samples: 1 lost, 2 altered", "Files: 3 lost, 4 pruned", "lines: 5 lost", "6 cuts"]
    expect(page.locator("#leases p.warn")).to_contain_text(losses)
    button(page, "5 more").click()
    expect(page.locator("#leases dd[data-key^=Point]")).to_have_count(35)


def test_an_ended_lease_is_in_doubt_until_its_host_has_delivered(page, testbed):
    testbed.samples(testbed.submit([AT_A], id="mine"), at_least=1)
    testbed.cut_link("a")
    testbed.client.cancel("mine")
    choose(page, testbed)
    expect(page.locator("#output-title")).to_contain_text("May be incomplete")
    testbed.mend_link("a")
    expect(page.locator("#output-title")).to_have_text("of lease mine")

    wait_for_polls(page)
    asked = []
    page.on("request", lambda sent: asked.append(sent.url))
    wait_for_polls(page)
    assert [url for url in asked if "/leases/" in url] == []
    button(page, "Its events").click()
    expect(page.locator("#events")).to_be_focused()
    button(page, "Its output").click()
    expect(chart(page, "temperature_c")).to_be_visible()
