"""Steps that the dashboard's tests share."""

import struct
import zlib

from playwright.sync_api import expect

HOSTILE = "<img src=x onerror=alert(1)>"
PATIENCE_MS = 60_000

expect.set_options(timeout=PATIENCE_MS)


def sign_in(page, testbed, token=None):
    page.goto(f"{testbed.client.url}/#token={token or testbed._mocks.token}")
    expect(page.locator("#site")).to_have_text("lab")


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def choose_lease(page, name):
    """Returns its item in the list."""
    page.locator("#leases .name", has_text=name).click()
    return page.locator("#leases .chosen")


def choose_node(page, name):
    """Returns its detail."""
    button(page.locator("#nodes"), name).click()
    return page.get_by_role("region", name="Node detail")


def draft(page, point, fields=None):
    """Adds a point to a new request, and fills its fields by their labels. Returns the plan.

    The point comes last, so that no half-filled request is planned.
    """
    page.get_by_role("tab", name="New request").click()
    for label, value in (fields or {}).items():
        page.get_by_label(label, exact=True).fill(value)
    page.get_by_label("type a point").fill(point)
    button(page, "Add").click()
    return page.get_by_role("region", name="Plan")


def png(width, height):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 1, 0, 0, 0, 0)
    pixels = b"IDAT" + zlib.compress(bytes(1 + (width + 7) // 8) * height)
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, [header, pixels, b"IEND"]))


_LABEL_FAULTS = """() => {
    const [pen, labels] = [byId("map").getContext("2d"), []];
    let plate;
    pen.fillRect = (...box) => (plate = box);
    pen.strokeText = (text, left, middle) => {  // only labels have an outline
        const right = left + pen.measureText(text).width;
        const isOnPlate = plate && Math.hypot(plate[0] - left, plate[1] - middle) < 8;
        labels.push({ text, isOnPlate, left, right, top: middle - 5, bottom: middle + 5 });
    };
    mapPanel.draw();
    delete pen.strokeText;
    delete pen.fillRect;

    const at = (node) => view.toScreen(node.x, node.y);
    const links = state.status.nodes.filter((node) => node.parent)
        .map((node) => [node.id, at(node), at(state.nodes.get(node.parent))]);
    const { x, y } = byId("map").getBoundingClientRect();
    const covers = [...byId("map-frame").querySelectorAll("button, .overlay")];
    const faultsOf = ({ isOnPlate, left, right, top, bottom }) => [
        ...links.filter(([, [x0, y0], [x1, y1]]) => Array.from({ length: 2001 }, (_, n) =>
            [x0 + (x1 - x0) * n / 2000, y0 + (y1 - y0) * n / 2000],
        ).some(([x, y]) => left < x && x < right && top < y && y < bottom))
            .map(([id]) => `${isOnPlate ? "hides" : "meets"} the link of ${id}`),
        ...covers.filter((cover) => {
            const box = cover.getBoundingClientRect();
            return box.left - x < right && left < box.right - x
                && box.top - y < bottom && top < box.bottom - y;
        }).map((cover) => cover.textContent),
        ...(left < 0 || top < 0 || right > view.width || bottom > view.height ? ["the edge"] : []),
    ];
    return labels.map((label) => [label.text, faultsOf(label)]);
}"""


def map_labels(page):
    """Each label's text, with the links, buttons, notes and edges that it meets."""
    return page.evaluate(_LABEL_FAULTS)
