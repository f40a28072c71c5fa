"""The three files that users write: site, request and workload."""

import functools
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from controller.errors import InputError
from controller.inputs.links import read_links
from controller.inputs.programs import Program, decode_program, load_program
from controller.inputs.site_checks import require_short_routes
from controller.inputs.text import encoding_suspected, located, parse_json, parse_toml, read_text
from controller.inputs.validation import validated
from controller.model.request import REMOTE, TYPED_DURATIONS, Arrival, Request
from controller.model.site import Site

_MAX_SITE_BYTES = 5_000_000
_MAX_REQUEST_BYTES = 1_000_000
# Keys that say the same thing, so that one of them takes the place of the others.
_SPELLINGS = [{"start", "start_in", "start_in_s"}, *({key, f"{key}_s"} for key in TYPED_DURATIONS)]

_Kind = TypeVar("_Kind", bound=Request)


def read_site(path: Path) -> Site:
    """Reads a site file, and the file of measured links that it names, if any."""
    text = read_text(path, _MAX_SITE_BYTES)
    with encoding_suspected(text, path):
        data = parse_toml(text, str(path))
        site = validated(Site, data, str(path), data)
    try:
        links = links_path(path, site)
        site = site.with_link_table(read_links(links, site)) if links else site
    except InputError as error:
        key = f"radio.links{data.at_line(['radio', 'links'])}"
        raise InputError(f"{path}: {key}: {error}") from None
    require_short_routes(site, str(path))
    return site


def links_path(site_file: Path, site: Site) -> Path | None:
    if (name := site.radio.links) is None:
        return None
    if not name.isprintable():
        raise InputError("must be the name of a file")
    return site_file.parent / name.replace("\\", "/")


def named_links_path(site_file: Path) -> Path | None:
    """Where a valid site file says its links are, even if they cannot be read."""
    try:
        data = parse_toml(read_text(site_file, _MAX_SITE_BYTES), str(site_file))
        return links_path(site_file, validated(Site, data, str(site_file)))
    except InputError:
        return None


def read_request(
    path: Path, *, needs_id: bool = False, instead: Mapping[str, object] | None = None
) -> Request:
    """Reads a request file. The keys of `instead` override the file's."""
    text = read_text(path, _MAX_REQUEST_BYTES)
    with encoding_suspected(text, path):
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        data = (parse_json if is_json else parse_toml)(text, str(path))
        if needs_id and isinstance(data, dict) and "id" not in data:
            raise InputError(f"{path}: id: is required, to say which lease is meant")
        if instead and isinstance(data, dict):
            data = overridden(data, instead)
        return _with_program(Request, data, _new_id(), str(path), path.parent, load_program)


def overridden(data: Mapping[str, object], instead: Mapping[str, object]) -> dict[str, object]:
    replaced = {key for keys in _SPELLINGS if not keys.isdisjoint(instead) for key in keys}
    return {key: value for key, value in data.items() if key not in replaced} | {**instead}


def parse_request(data: object, source: str) -> Request:
    """A request as the API takes it, with its program inside."""
    code = None
    if isinstance(data, dict):
        if data.get("program") is not None:
            raise InputError(f"{source}: program: send the program itself, as program_base64")
        if "program_base64" in data:
            data = dict(data)
            code = decode_program(data.pop("program_base64"), f"{source}: program_base64")
    return validated(Request, _with_id(data, _new_id()), source, context=REMOTE).with_code(code)


def read_workload(path: Path) -> list[Arrival]:
    """Reads the requests in order of arrival. Equal times keep the order of the file."""
    text = read_text(path)
    with encoding_suspected(text, path):
        return _workload(text, path)


def _workload(text: str, path: Path) -> list[Arrival]:
    arrivals: list[Arrival] = []
    read_once = functools.cache(load_program)
    lines_by_id: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip():
            continue
        source = f"{path}: line {number}"
        if len(line) > _MAX_REQUEST_BYTES:
            raise InputError(f"{source}: longer than {_MAX_REQUEST_BYTES:,} characters")
        data = parse_json(line, source)
        arrival = _with_program(Arrival, data, f"line-{number}", source, path.parent, read_once)
        if (first := lines_by_id.setdefault(arrival.id, number)) != number:
            raise InputError(f"{source}: duplicate id {arrival.id!r}, first used on line {first}")
        arrivals.append(arrival)
    if not arrivals:
        raise InputError(f"{path}: holds no requests")
    return sorted(arrivals, key=lambda arrival: arrival.arrival_s)


def _with_id(data: object, fallback: str) -> object:
    return {"id": fallback} | data if isinstance(data, dict) else data


def _new_id() -> str:
    return f"req-{secrets.token_hex(4)}"


def _with_program(
    model: type[_Kind],
    written: object,
    fallback_id: str,
    source: str,
    folder: Path,
    read: Callable[[Path], Program],
) -> _Kind:
    """Validates a request, and loads its `program`, which is a path from the file's folder."""
    data = _with_id(written, fallback_id)
    if not isinstance(data, dict) or (name := data.get("program")) is None:
        return validated(model, data, source, written)
    request = validated(model, data | {"program": None}, source, written)
    with located(f"{source}: program"):
        if not isinstance(name, str) or not name.isprintable():
            raise InputError("must be the name of a file or a folder")
        return read(folder / name.replace("\\", "/")).added_to(request)
