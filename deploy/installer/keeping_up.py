"""Keeps nodes that have check-ins up while the playbook works, and waits for those that sleep."""

import json
import time
from collections.abc import Collection
from datetime import datetime
from typing import Any

from .api import Api, NotFoundError
from .machine import STATE, File, InstallError, Machine, wait_until_clear

_KEPT_BY_US = f"{STATE}/kept-up.json"  # so that the operator's keep-ups are never ended
_WORK_S = 2 * 3600  # a run that fails or is interrupted leaves the nodes up for this long
_LATE_S = 600  # for a node that is due
_STEADY_S = 3


def longest_check_in_s(nodes: dict[str, Any]) -> float:
    """A controller from before check-ins lacks the field, as it does all others used here."""
    return max((node.get("check_in_s") or 0 for node in nodes.values()), default=0)


def keep_up(machine: Machine, api: Api, names: Collection[str]) -> None:
    """Returns once each node is up, or is overdue. The playbook then finds that one unreachable."""
    nodes = {name: node for name, node in api.nodes().items() if name in names and _may_sleep(node)}
    if not nodes:
        return
    # The first to come up has to wait for the last.
    wait_s = max(longest_check_in_s(nodes), *(n.get("asleep_for_s") or 0 for n in nodes.values()))
    duration_s = wait_s + _LATE_S + _WORK_S
    unkept = [name for name, node in nodes.items() if not node.get("kept_up_until")]
    _write_kept(machine, {*_read_kept(machine), *unkept})
    try:
        for name, node in nodes.items():
            if _kept_for_s(node) < duration_s:
                _ask(api, name, duration_s)
    except NotFoundError:
        return

    def asleep() -> str:
        now = api.nodes()
        return ", ".join(name for name in nodes if _is_awaited(now.get(name, {})))

    try:
        wait_until_clear(asleep, wait_s + _LATE_S, _STEADY_S, poll_s=min(1 + wait_s / 100, 10))
    except InstallError:
        print(f"not up in time: {asleep()}")


def let_sleep(machine: Machine, api: Api, names: Collection[str]) -> None:
    """Ends the keep-up of these nodes, if this or an earlier run began it."""
    if ours := (kept := _read_kept(machine)) & set(names):
        for name in sorted(ours):
            try:
                _ask(api, name, 0)
            except NotFoundError:
                continue
        _write_kept(machine, kept - ours)


def _may_sleep(node: dict[str, Any]) -> bool:
    return bool(node.get("check_in_s") or node.get("asleep_until"))


def _is_awaited(node: dict[str, Any]) -> bool:
    return bool(node.get("asleep_until")) and not node.get("missed_check_ins")


def _kept_for_s(node: dict[str, Any]) -> float:
    until = node.get("kept_up_until")
    return datetime.fromisoformat(until).timestamp() - time.time() if until else 0


def _ask(api: Api, name: str, duration_s: float) -> None:
    api.call("v1", "nodes", name, "keep-up", method="POST", body={"duration_s": duration_s})


def _read_kept(machine: Machine) -> set[str]:
    path = machine.path(_KEPT_BY_US)
    return set(json.loads(path.read_text())) if path.exists() else set()


def _write_kept(machine: Machine, names: set[str]) -> None:
    machine.write(File(_KEPT_BY_US, json.dumps(sorted(names)).encode()))
