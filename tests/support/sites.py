"""Small sites and requests whose figures can be checked by hand."""

import json

from controller.admission.decide import decide
from controller.model.ledger import Ledger
from controller.model.network import Network
from controller.model.request import Request
from controller.model.site import Site
from controller.strategies.catalog import make_strategy

HOUR = 3600


def site_data(places, nodes=None, radio=None, **defaults):
    """The first of `places` is the sink. `nodes` holds further keys, by id."""
    entries = [
        {"id": name, "x": x, "y": y, "sink": number == 0, **(nodes or {}).get(name, {})}
        for number, (name, (x, y)) in enumerate(places.items())
    ]
    return {"name": "lab", "nodes": entries, "radio": radio or {}, "defaults": defaults}


def site(places, **keys):
    return Site.model_validate(site_data(places, **keys))


def chain(length=4, **keys):
    """s - a - b - c, 30 m apart. Each node alone covers its own position."""
    places = {name: (30 * hop, 0) for hop, name in enumerate("sabcdefgh"[:length])}
    return site(places, **{"sensing_range_m": 10} | keys)


# `a` and `b` both cover MIDDLE; only `a` covers AT_A, and only `b` covers AT_B.
FORK = {"s": (0, 0), "a": (20, 8), "b": (20, -8)}
MIDDLE, AT_A, AT_B = (20, 0), (20, 14), (20, -14)


def fork(**keys):
    return site(FORK, **{"sensing_range_m": 10} | keys)


def request(name, *points, **keys):
    return Request(**{"id": name, "duration_s": HOUR, "points": points} | keys)


def program(name, *points, code=b"count", **keys):
    return request(name, *points, **keys).with_code(code)


def ledger_of(described, *requests, strategy="greedy"):
    """A ledger on which all of `requests` were admitted."""
    ledger = Ledger(Network(described))
    for each in requests:
        decision = decide(ledger, each, make_strategy(strategy))
        assert decision.admitted, each.id
        ledger = decision.ledger
    return ledger


def write_site(path, described):
    def pairs(record):
        values = record.model_dump(exclude_defaults=True, exclude={"nodes", "radio", "defaults"})
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in values.items())

    tables = "".join(f"[[nodes]]\n{pairs(node)}" for node in described.nodes)
    path.write_text(f"{pairs(described)}[radio]\n{pairs(described.radio)}{tables}")
    return path


def write_request(folder, asked):
    path = folder / f"{asked.id}.json"
    path.write_text(asked.model_dump_json(exclude_none=True))
    return path


def write_workload(path, *timed_requests):
    lines = [
        json.dumps(asked.model_dump(exclude_none=True) | {"arrival_s": at_s})
        for at_s, asked in timed_requests
    ]
    path.write_text("\n".join(lines) + "\n")
    return path
