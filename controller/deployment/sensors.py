"""Which `[sensors.NAME]` tables of the boards file go to which node, and what does not match."""

import json
import re
from collections import defaultdict
from typing import Any

from controller.model.site import Node, Site
from node_agent.config import sensor_tables
from node_agent.toml_table import Table, suggest

Tables = dict[str, dict[str, Any]]  # by the sensor's name

_NAMES_SHOWN = 10


def sensors_in(table: Table) -> Tables:
    return {name: each.values for name, each in sensor_tables(table).items()}


def sensors_of(node: Node, shared: Tables, own: Tables) -> Tables:
    """A node's table adds to the shared one, unless it names another source."""
    tables = {}
    for name in node.sensors:
        if name in shared or name in own:
            base, changes = shared.get(name, {}), own.get(name, {})
            is_other = "source" in changes and changes["source"] != base.get("source")
            tables[name] = changes if is_other else base | changes
    return tables


def mismatches(site: Site, shared: Tables, own: dict[str, Tables]) -> list[str]:
    """Only warnings: a node may list a sensor that programs open by themselves."""
    without_source, unlisted = defaultdict(list), defaultdict(list)
    for node in site.nodes:
        for name in node.sensors:
            if name not in shared and name not in own[node.id]:
                without_source[name].append(node.id)
        for name in own[node.id]:
            if name not in node.sensors:
                unlisted[name].append(node.id)
    listed = {name for node in site.nodes for name in node.sensors}
    notes = [
        f"the sensor {name!r} has no source on {_some(nodes)}, so neither vsn.read_sensor() nor "
        f"the built-in sampler can read it; add [{header(name)}] to the file of --boards"
        for name, nodes in without_source.items()
    ]
    notes += [
        f"[{header(name)}] is left out for {_some(nodes)}: the site does not list that sensor there"
        for name, nodes in unlisted.items()
    ]
    for name in shared:
        if name not in listed:
            hint = f"; {suggest(name, listed)}" if listed else ""
            notes.append(f"[{header(name)}] is left out: no node of the site lists it{hint}")
    return notes


def header(name: str) -> str:
    is_bare = re.fullmatch("[A-Za-z0-9_-]+", name)
    return f"sensors.{name if is_bare else json.dumps(name, ensure_ascii=False)}"


def _some(nodes: list[str]) -> str:
    more = len(nodes) - _NAMES_SHOWN
    return ", ".join(nodes[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
