"""Steps that the dashboard's tests share."""

from playwright.sync_api import expect

HOSTILE = "<img src=x onerror=alert(1)>"
PATIENCE_MS = 60_000

expect.set_options(timeout=PATIENCE_MS)


def sign_in(page, testbed, token=None):
    page.goto(f"{testbed.client.url}/#token={token or testbed._mocks.token}")
    expect(page.locator("#site")).to_have_text("lab")


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)
