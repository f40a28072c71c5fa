"""Sites and workloads as the files that users write."""

import json
from collections.abc import Iterable, Mapping

from controller.model.request import Arrival
from controller.model.site import Equipment, Node, Site

# Our additions to the paper's model, written only where they are used.
_ADDITIONS = {"reserve_j", "mains", "sensors", "idle_w", "sleep_w"}


def site_toml(site: Site) -> str:
    """A line for each node, with only the keys in which it differs from `[defaults]`."""
    heading = site.model_dump(exclude={"nodes", "radio", "defaults"}, exclude_defaults=True)
    defaults, usual = site.defaults.model_dump(), Equipment().model_dump()
    shared = {
        key: value
        for key, value in defaults.items()
        if key not in _ADDITIONS or value != usual[key]
    }
    inherited = {key: field.default for key, field in Node.model_fields.items()} | defaults
    lines = [*_pairs(heading), "nodes = ["]
    for node in site.nodes:
        own = {key: value for key, value in node.model_dump().items() if value != inherited[key]}
        place = {"id": node.id, "x": node.x, "y": node.y}
        lines.append(f"  {{ {', '.join(_pairs(place | own))} }},")
    lines += ["]", "", "[radio]", *_pairs(site.radio.model_dump())]
    lines += ["", "[defaults]", *_pairs(shared)]
    return "\n".join(lines) + "\n"


def workload_jsonl(workload: Iterable[Arrival]) -> str:
    return "".join(
        json.dumps(
            {"id": each.id, "arrival_s": each.arrival_s} | each.model_dump(exclude_none=True)
        )
        + "\n"
        for each in workload
    )


def _pairs(values: Mapping[str, object]) -> list[str]:
    return [f"{key} = {_literal(value)}" for key, value in values.items()]


def _literal(value: object) -> str:
    """For printable text, finite numbers, flags and lists of these, JSON is TOML."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False)
