"""A site's map: coverage, routes and the relays that matter."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from controller.errors import InputError
from controller.model.network import Network
from controller.model.site import Site
from controller.survey.report import Report, covering_counts, grid

_FORMATS = (".png", ".svg", ".pdf")
_ALL_LABELS_UP_TO = 60


def draw_map(site: Site, report: Report, path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a map's name must end in {', '.join(_FORMATS)}")
    network = Network(site)
    at = np.array([(node.x, node.y) for node in site.nodes])
    figure = Figure(figsize=(8, 8), layout="constrained")
    axes = figure.subplots()

    places = grid(site, margin_m=max(0.08 * float(np.ptp(at, axis=0).max()), 1))
    counts = covering_counts(network, places)
    shades = ["white", "#eef3f8", "#d6e4f0"]
    axes.contourf(places[..., 0], places[..., 1], counts, [-1, 0.5, 1.5, np.inf], colors=shades)
    links = [(at[node], at[parent]) for node, parent in enumerate(network.parent.tolist())]
    axes.add_collection(LineCollection(links, colors="#6b7785", linewidths=0.8))

    relays = [relay.id for relay in report.relays]
    size = 36 if network.size <= 200 else 8
    for label, names, marker, colour, area in (
        ("node", network.ids, "o", "#33506b", size),
        ("key relay", relays, "D", "#d9822b", 60),
        ("sink", report.sinks, "s", "black", 2 * size),
        ("reaches no sink", report.unreachable, "X", "#c23030", 90),
    ):
        if names:
            x, y = at[[network.index[name] for name in names]].T
            axes.scatter(x, y, area, colour, marker=marker, label=label, zorder=3)
    for name in network.ids if network.size <= _ALL_LABELS_UP_TO else relays:
        place = tuple(at[network.index[name]])
        axes.annotate(name, place, (5, 5), textcoords="offset points", size=8, parse_math=False)

    axes.set_title(f"{site.name}: light ground has one host, darker has more", parse_math=False)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110, bbox_inches="tight")
