"""Each node's configuration file, from the site and the operator's file of board settings."""

import json
from pathlib import Path
from typing import Any

from controller.bridge.layout import Layout
from controller.deployment import sensors
from controller.errors import InputError
from controller.inputs.text import encoding_suspected, parse_toml, read_text
from controller.model.site import Node, Site
from node_agent.config import BOARD_KEYS, board_config, plain_name
from node_agent.toml_table import Table
from node_agent.toml_text import ConfigError

Settings = dict[str, Any]


def read_boards(path: Path | None, site: Site) -> tuple[dict[str, Settings], list[str]]:
    """By node id, and checked as the agent will check them; and warnings about sensors."""
    data: Settings = {}
    if path:
        with encoding_suspected(text := read_text(path), path):
            data = parse_toml(text, str(path))
    if isinstance(data.get("nodes"), dict):
        data["nodes"] = {plain_name(name): own for name, own in data["nodes"].items()}
    try:
        top = Table(data, (*BOARD_KEYS, "nodes"), f"{path}: ")
        nodes = top.table("nodes", {node.id for node in site.nodes})
        shared = {key: value for key, value in data.items() if key != "nodes"}
        boards, shared_sensors, own_sensors = {}, sensors.sensors_in(top), {}
        for node in site.nodes:
            own = nodes.table(node.id, BOARD_KEYS)
            own_sensors[node.id] = sensors.sensors_in(own)
            fitted = sensors.sensors_of(node, shared_sensors, own_sensors[node.id])
            boards[node.id] = _merged(node, shared, own.values) | {"sensors": fitted}
            if node.on_radio and isinstance(radio := boards[node.id].get("radio", {}), dict):
                boards[node.id]["radio"] = {"module": site.radio.module} | radio
            board_config(Table(boards[node.id], BOARD_KEYS, f"{path}: node {node.id}: "), Path())
    except ConfigError as error:
        raise InputError(str(error)) from None
    return boards, sensors.mismatches(site, shared_sensors, own_sensors)


def broker_uplink(url: str) -> Settings:
    return {"broker": {"url": url, "ca_file": "ca.crt", "password_file": "password"}}


def mesh_uplink(layout: Layout, node: str) -> Settings:
    """The heartbeat is the mesh's, since the links' capacity is reckoned with it."""
    parent = layout.addresses[layout.parents[node]]
    mesh = layout.settings(node)._asdict() | {"parent": parent, "key_file": "password"}
    return {"heartbeat_s": layout.heartbeat_s, "mesh": mesh}


def agent_toml(site: Site, node: str, uplink: Settings, settings: Settings) -> str:
    values: Settings = {"site": site.name, "node": node} | settings | uplink
    values |= {sensors.header(name): table for name, table in values.pop("sensors", {}).items()}
    lines = _pairs({key: value for key, value in values.items() if not isinstance(value, dict)})
    for key, table in values.items():
        if isinstance(table, dict):
            lines += ["", f"[{key}]", *_pairs(table)]
    return "\n".join(lines) + "\n"


def _merged(node: Node, shared: Settings, own: Settings) -> Settings:
    merged = {key: value for key, value in shared.items() if key != "battery" or node.on_battery}
    for key, value in own.items():
        are_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merged[key] | value if are_tables else value
    if isinstance(battery := merged.get("battery"), dict) and battery and node.battery_j >= 1:
        merged["battery"] = battery | {"capacity_j": battery.get("capacity_j", node.battery_j)}
    return merged


def _pairs(values: Settings) -> list[str]:
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]
