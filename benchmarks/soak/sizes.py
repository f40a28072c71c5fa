"""How large a process, a web of objects and a state folder are."""

import gc
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from benchmarks.soak.verdict import Fill
from controller.model.airtime import Airtime
from controller.model.cache import NodeCache
from controller.model.network import Network
from controller.service.leases.store import FINAL_STATES
from controller.service.output.retention import FINAL_LEASES_KEPT
from controller.service.storage.journal import EVENTS_KEPT

Query = Callable[[str], list[Any]]

STORED_HISTORIES = _EVENTS, _LEASES, _OUTPUT = "events", "ended leases", "output, bytes"
# They share one bound, so that each may grow at the cost of another.
_OUTPUT_TABLES = ("samples", "recent_samples", "logs", "files", "file_parts")


def of_process(name: str, pid: int) -> dict[str, float]:
    folder = Path(f"/proc/{pid}")
    pages = int((folder / "statm").read_text().split()[1])
    return {
        f"{name}: resident kB": pages * os.sysconf("SC_PAGE_SIZE") / 1000,
        f"{name}: open files": len(list((folder / "fd").iterdir())),
    }


# The site bounds what these hold, but they fill as they are asked. Each counts as one object.
_FILLED_ON_DEMAND = (Network, Airtime, NodeCache)


def of_objects(name: str, roots: Iterable[object], beyond: Iterable[object]) -> dict[str, float]:
    """All that `roots` lead to, short of modules, classes and what lies `beyond`."""
    seen = {id(each) for each in beyond}
    seen.update(id(vars(module)) for module in list(sys.modules.values()) if module)
    found, count, size = list(roots), 0, 0
    while found:
        each = found.pop()
        if id(each) in seen or isinstance(each, type | ModuleType):
            continue
        seen.add(id(each))
        count, size = count + 1, size + sys.getsizeof(each)
        if isinstance(each, _FILLED_ON_DEMAND):
            continue
        found += gc.get_referents(each)
        if isinstance(each, dict):  # the collector is not told of keys that are strings
            found += each
    return {f"{name}: objects": count, f"{name}: bytes": size}


def of_folder(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def of_state(state: Path, query: Query) -> dict[str, float]:
    """Every file and table that is there, so that a new one is watched too."""
    sizes: dict[str, float] = {
        f"file {path.name}: bytes": of_folder(path) if path.is_dir() else path.stat().st_size
        for path in sorted(state.iterdir())
    }
    for (table,) in query("SELECT name FROM sqlite_master WHERE type = 'table'"):
        ((rows,),) = query(f"SELECT count(*) FROM {table}")
        name = "tables of output: rows" if table in _OUTPUT_TABLES else f"table {table}: rows"
        sizes[name] = sizes.get(name, 0) + rows
    return sizes


def stored_histories(
    query: Query, retention_bytes: float, events_kept: int = EVENTS_KEPT
) -> dict[str, Fill]:
    ((events, leases, output, pruned),) = query(
        "SELECT (SELECT count(*) FROM events), "
        f"(SELECT count(*) FROM leases WHERE state IN ({FINAL_STATES})), "
        "total(bytes), total(pruned) FROM data_totals"
    )
    return {
        _EVENTS: Fill(events, events_kept),
        _LEASES: Fill(leases, FINAL_LEASES_KEPT, slack=0.1),  # they are swept 500 at a time
        # It is pruned to just under its bound, so that it has been pruned shows that it was full.
        _OUTPUT: Fill(max(output, retention_bytes * bool(pruned)), retention_bytes, slack=0.2),
    }
