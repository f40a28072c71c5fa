import re

import pytest
from playwright.sync_api import sync_playwright

from tests.support.dashboard import PATIENCE_MS
from tests.support.processes import system_program
from tests.support.release import unpacked


@pytest.fixture(scope="module")
def browser():
    program = system_program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def page(browser, testbed):
    """Fails the test on a script error, a console error, a dialog or a request to elsewhere."""
    faults = []

    def note_console(message):
        # The browser reports the page's own 401, and each call that a test makes fail.
        failed_load = re.search(r"status of (401|409|422)|ERR_CONNECTION_REFUSED", message.text)
        if message.type == "error" and not failed_load:
            faults.append(message.text)

    def note_request(sent):
        if not sent.url.startswith(f"{testbed.client.url}/"):
            faults.append(sent.url)

    with browser.new_context(viewport={"width": 1400, "height": 900}) as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", note_console)
        page.on("request", note_request)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        yield page
    assert faults == []


@pytest.fixture
def release(tmp_path):
    return unpacked(tmp_path)
