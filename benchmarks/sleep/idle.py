"""How long the first battery of an idle site lasts, for each way down."""

from collections.abc import Iterator

from benchmarks.sleep.boards import HOUR_S, WAYS, run_to, running
from controller.model.site import LinkTable, Site

HEADINGS = ["link", "way", ">mean W", ">by the ledger", ">days on 100 Wh", ">times as long"]


def rows(site: Site, air: LinkTable | None, seed: int, hours: int) -> Iterator[list[str]]:
    for link in ("ip", "radio"):
        # A board that stays up draws the same all the time, so a short look is enough.
        up_w, _ = _highest_w(site.with_link(link), air, "stays up", seed, 600, 1200)
        for way in list(WAYS)[1:]:
            span_s = HOUR_S / 2, HOUR_S / 2 + hours * HOUR_S
            watts, ledger_w = _highest_w(site.with_link(link), air, way, seed, *span_s)
            days = WAYS[way]["battery_j"] / watts / 86_400
            yield [
                link,
                way,
                f"{watts:.4f}",
                f"{ledger_w:.4f}",
                f"{days:.1f}",
                f"{up_w / watts:.1f}",
            ]


def _highest_w(
    site: Site, air: LinkTable | None, way: str, seed: int, from_s: float, to_s: float
) -> tuple[float, float]:
    """The highest mean draw of a node that has been heard, and the ledger's figure for it."""
    with running(site, way, seed, air=air) as rig:
        assert rig.controller
        run_to(rig, from_s)
        members, nodes = rig.controller.fleet.members, rig.site.nodes
        boards = [rig.nodes[n.id].board for n in nodes if n.on_battery and members[n.id].report]
        before_j = [board.charge_j for board in boards]
        run_to(rig, to_s)
        used = zip(before_j, boards, strict=True)
        used_j, name = max((joules - board.charge_j, board.sheet.id) for joules, board in used)
        ledger = rig.controller.bookings.ledger
        return used_j / (to_s - from_s), ledger.baseline.of(ledger.network.index[name]).sleep_w
