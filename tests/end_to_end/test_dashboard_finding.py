"""All that the dashboard knows can be found, read and taken away."""

import csv
import re
import zipfile

import pytest
from playwright.sync_api import expect

from tests.support.dashboard import button, choose_lease, choose_node, draft, png, sign_in
from tests.support.sites import AT_A, fork, write_site


@pytest.fixture
def vsn_site(tmp_path):
    return write_site(tmp_path / "site.toml", fork())


def saved(page, click):
    with page.expect_download() as download:
        click()
    return download.value


def test_an_ended_lease_shows_its_whole_span_and_record_and_can_be_downloaded(page, testbed):
    testbed.wait_for(testbed.submit([AT_A], id="hour", duration="1h", period="2s"))
    testbed.advance("61m")
    stored = len(testbed.samples(testbed.wait_for("hour", "completed").id))
    for number in range(21):
        testbed.client.cancel(testbed.submit([AT_A], id=f"later-{number}", start_in="1h").id)
    sign_in(page, testbed)
    expect(page.locator("#leases")).to_contain_text("Search to find leases that ended earlier")
    page.get_by_label("Find a lease").fill("HOU")
    choose_lease(page, "hour")

    note, span = page.locator("#plot-note"), "() => outputPanel.output.overview.whole"
    expect(note).to_contain_text(re.compile("One sample in [34] is drawn"))
    first, last = page.evaluate(span)
    assert last - first == pytest.approx(3_600_000, rel=0.01)
    box = page.locator("#plot").bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 20)
    page.mouse.up()
    expect(note).to_be_empty()
    expect(
        page.get_by_role("img", name=re.compile(r"Chart of .*: [12]\d\d samples"))
    ).to_be_visible()
    button(page, "Whole span").click()
    expect(note).to_contain_text("One sample in")

    table = saved(page, button(page, "Download CSV").click)
    rows = list(csv.DictReader(table.path().read_text().splitlines()))
    assert (table.suggested_filename, len(rows)) == ("hour.csv", stored)
    button(page, "Its record").click()
    told = "On hosts1h.*Readings1,.*Asked.*Ask next time.*Where it ran"
    expect(page.locator("#record-pane")).to_contain_text(re.compile(told))
    page.get_by_label("Find a lease").fill("failed")
    expect(page.locator("#leases li")).to_have_text(["No lease matches."])


def test_every_picture_can_be_seen_and_saved(page, testbed, tmp_path):
    (program := tmp_path / "camera.py").write_text(
        f"import vsn\nfor n, data in enumerate({[png(8 + n, 8) for n in range(5)]!r}):\n"
        "    vsn.send_file(f'{n}.png', data)\n"
    )
    testbed.files(testbed.submit([AT_A], program, id="camera", memory_kb=20_000), at_least=5)
    sign_in(page, testbed)
    choose_lease(page, "camera")
    expect(page.get_by_role("img", name="Picture 4.png")).to_be_visible()
    button(page, "Previous file").dblclick()
    expect(page.get_by_role("img", name="Picture 2.png")).to_have_js_property("naturalWidth", 10)
    page.get_by_label("File to show").fill("1")
    assert saved(page, button(page, "0.png").click).path().read_bytes() == png(8, 8)
    with zipfile.ZipFile(saved(page, button(page, "Download everything").click).path()) as zipped:
        assert sum(name.startswith("files/") for name in zipped.namelist()) == 5


def test_a_crash_shows_its_last_line_first(page, testbed, tmp_path):
    (program := tmp_path / "crash.py").write_text("def f(n):\n    return f(n - 1) / n\nf(3)\n")
    testbed.submit([AT_A], program, id="crash", memory_kb=20_000)
    sign_in(page, testbed)
    error = choose_lease(page, "crash").locator("pre").first
    expect(error).to_have_text(re.compile(r"^Last error.*: RecursionError"))


@pytest.mark.parametrize("size", [(1280, 800), (1366, 650), (390, 750)], ids=str)
def test_answers_and_details_come_into_view(page, testbed, size):
    testbed.client.drain("a")
    page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
    sign_in(page, testbed)
    testbed.wait_until(lambda: page.evaluate("view.width"))
    x, y = page.evaluate("view.toScreen(20, 8)")
    page.locator("#map").click(position={"x": x, "y": y})
    expect(page.locator("#node h3")).to_be_in_viewport(ratio=1)
    button(choose_node(page, "a"), "Resume").click()
    expect(page.locator("#node-answer p")).to_be_in_viewport(ratio=0.9)

    draft(page, "900, 900")
    button(page, "Submit").click()
    expect(page.get_by_role("heading", name="✕ Rejected")).to_be_in_viewport(ratio=0.9)
    assert page.evaluate("document.documentElement.scrollWidth") <= size[0]
