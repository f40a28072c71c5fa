"""Nodes' ids on a map, placed so that they hide as little as they can."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from controller.model.arrays import Floats
from controller.model.network import Network

_SIDES = [
    {"position": offset, "ha": across, "va": upright}
    for offset, across, upright in (
        ((7, 0), "left", "center"),
        ((0, 6), "center", "bottom"),
        ((0, -6), "center", "top"),
        ((-7, 0), "right", "center"),
        ((6, 6), "left", "bottom"),
        ((-6, -6), "right", "top"),
    )
]


def label_nodes(axes: Axes, network: Network, at: Floats, names: Iterable[str]) -> None:
    """One for which the earlier ones leave no room is left out."""
    pixels = axes.transData.transform(at)
    dots = [Bbox([centre - 3, centre + 3]) for centre in pixels]
    links = [Path(pixels[[node, parent]]) for node, parent in enumerate(network.parent)]
    taken: list[Bbox] = []

    def hidden(box: Bbox) -> tuple[int, int]:
        crossed = sum(link.intersects_bbox(box, filled=False) for link in links)
        return box.count_overlaps(dots), crossed

    for name in dict.fromkeys(names):
        x, y = at[network.index[name]]
        text = axes.annotate(name, (x, y), (0, 0), textcoords="offset points", size=8, zorder=2.5)
        text.set(parse_math=False, path_effects=[withStroke(linewidth=2, foreground="white")])
        free = []
        for side in _SIDES:
            text.set(**side)
            if not (box := text.get_window_extent()).count_overlaps(taken):
                free.append((box, side))
        if not free:
            text.remove()
            continue
        box, side = min(free, key=lambda choice: hidden(choice[0]))
        text.set(**side)
        taken.append(box.padded(2))
