"""The three files that users write: site, request and workload."""

import secrets
from pathlib import Path

from controller.errors import InputError
from controller.inputs.text import parse_json, parse_toml, read_text
from controller.inputs.validation import validated
from controller.model.request import Arrival, Request
from controller.model.site import Site


def read_site(path: Path) -> Site:
    return validated(Site, parse_toml(read_text(path), str(path)), str(path))


def read_request(path: Path) -> Request:
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    return parse_request((parse_json if is_json else parse_toml)(text, str(path)), str(path))


def parse_request(data: object, source: str) -> Request:
    return validated(Request, _with_id(data, f"req-{secrets.token_hex(4)}"), source)


def read_workload(path: Path) -> list[Arrival]:
    """In order of arrival; equal times keep the order of the file."""
    arrivals: list[Arrival] = []
    lines_by_id: dict[str, int] = {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if not line.strip():
            continue
        source = f"{path}: line {number}"
        arrival = validated(Arrival, _with_id(parse_json(line, source), f"line-{number}"), source)
        if (first := lines_by_id.setdefault(arrival.id, number)) != number:
            raise InputError(f"{source}: duplicate id {arrival.id!r}, first used on line {first}")
        arrivals.append(arrival)
    if not arrivals:
        raise InputError(f"{path}: holds no requests")
    return sorted(arrivals, key=lambda arrival: arrival.arrival_s)


def _with_id(data: object, fallback: str) -> object:
    return {"id": fallback} | data if isinstance(data, dict) else data
