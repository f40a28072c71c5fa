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
