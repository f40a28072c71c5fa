"""Sites and workloads as the files that users write."""

import json
from collections.abc import Iterable, Mapping, Set
from typing import Any

from controller.model.boards import BOARD_KEYS, with_board_figures
from controller.model.fields import Record
from controller.model.request import Arrival
from controller.model.site import Equipment, Node, Site, inheriting

# The paper's figures are always spelled out; any other key only where it is used.
_PAPER_KEYS = {
    *("tx_power_dbm", "sensitivity_dbm", "interference_dbm", "path_loss_exponent"),
    *("antenna_gain", "power_control", "bandwidth_bps", "memory_kb", "cpu_mips", "battery_j"),
    *("sensing_range_m", "wake_j", "code_transfer_j"),
}
_BUILT_IN = {key: field.default for key, field in Node.model_fields.items()}


def site_toml(site: Site) -> str:
    """A site file, with a line for each node and only the keys that differ from `[defaults]`."""
    heading = site.model_dump(exclude={"nodes", "radio", "defaults"}, exclude_defaults=True)
    # Spelled out, the paper's figures would override those of a board.
    has_boards = any(each.board for each in (site.defaults, *site.nodes))
    defaults = _keys_to_state(
        site.defaults, {}, _PAPER_KEYS - BOARD_KEYS if has_boards else _PAPER_KEYS
    )
    lines = [*_pairs(heading), "nodes = ["]
    for node in site.nodes:
        own = _keys_to_state(node, defaults)
        place = {"id": node.id, "x": node.x, "y": node.y}
        lines.append(f"  {{ {', '.join(_pairs(place | own))} }},")
    lines += ["]", "", "[radio]", *_table(site.radio)]
    lines += ["", "[defaults]", *_pairs(defaults)]
    return "\n".join(lines) + "\n"


def workload_jsonl(workload: Iterable[Arrival]) -> str:
    return "".join(
        json.dumps(
            {"id": each.id, "arrival_s": each.arrival_s} | each.model_dump(exclude_none=True)
        )
        + "\n"
        for each in workload
    )


def _keys_to_state(
    equipment: Equipment, inherited: dict[str, Any], always: Set[str] = frozenset()
) -> dict[str, Any]:
    """The keys that a file must add to `inherited`, to be read back as this equipment."""
    values = equipment.model_dump(exclude_none=True)
    own: dict[str, Any] = {}
    # `board` implies `idle_w`, and with `check_in_s` both imply others.
    for keys in ({"board"} & values.keys(), ["idle_w", "check_in_s"], values):
        implied = _BUILT_IN | with_board_figures(inheriting(inherited, own))
        own |= {key: values[key] for key in keys if values[key] != implied[key]}
    return {key: value for key, value in values.items() if key in own or key in always}


def _table(record: Record) -> list[str]:
    keys = _PAPER_KEYS | record.model_dump(exclude_defaults=True).keys()
    return _pairs(record.model_dump(include=keys))


def _pairs(values: Mapping[str, object]) -> list[str]:
    return [f"{key} = {_literal(value)}" for key, value in values.items()]


def _literal(value: object) -> str:
    """A value in TOML, which equals JSON for printable text, finite numbers, flags and lists."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False)
