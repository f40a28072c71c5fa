"""Gets checkpoints and unsent samples off an agent of release 0.1, which saves neither."""

import json

from .api import Api
from .keeping_up import longest_check_in_s
from .machine import STATE, File, InstallError, Machine, wait_until_clear

_DRAINED_BY_US = f"{STATE}/drained.json"  # so that the operator's drains are never undone
# Such an agent repeats its oldest batch each period, and one that is silent for 3.5 is offline.
_QUIET_PERIODS = 4
_ONLINE_WAIT_PERIODS, _MIN_ONLINE_WAIT_S, _DRAIN_TIMEOUT_S = 12, 120, 1800
_REMEDY = "To give up what it holds, run `systemctl stop vsn-agent` there, then the playbook."


def drain(machine: Machine, api: Api, name: str, period_s: float) -> None:
    def offline() -> str:
        return "" if api.node(name)["online"] else f"the agent on {name} is offline. {_REMEDY}"

    wait_until_clear(offline, max(_ONLINE_WAIT_PERIODS * period_s, _MIN_ONLINE_WAIT_S))
    node = api.node(name)
    if (release := node["agent_version"]) and release.split(".")[:2] != ["0", "1"]:
        return
    cursors = _cursors(api, name)
    # A drained sink cuts off every node behind it, so one with nothing to lose is spared.
    if node["sink"] and not (node["running"] or cursors):
        return
    if not node["drained"]:
        _write_drained(machine, [*_read_drained(machine), name])
        api.call("v1", "nodes", name, "drain", method="POST")
        print(f"drained {name}")
        cursors |= _cursors(api, name)

    def holding() -> str:
        now = api.node(name)
        if busy := now["running"] + _new_samples_from(api, name, cursors):
            return f"{name} still runs or delivers {', '.join(sorted(set(busy)))}. {_REMEDY}"
        return "" if now["online"] else f"{name} has gone offline. {_REMEDY}"

    # A point runs on here until its new host has checked in, which may miss one check-in.
    timeout_s = _DRAIN_TIMEOUT_S + 2 * longest_check_in_s(api.nodes())
    wait_until_clear(holding, timeout_s, _QUIET_PERIODS * period_s)


def resume(machine: Machine, api: Api) -> None:
    """Resumes every node that this or an earlier run has drained."""
    if not (drained := _read_drained(machine)):
        return
    try:
        for name in api.nodes().keys() & drained:
            api.call("v1", "nodes", name, "resume", method="POST")
            print(f"resumed {name}")
    except InstallError as error:
        raise InstallError(
            f"{', '.join(drained)} stays drained until the next run: {error}"
        ) from None
    _write_drained(machine, [])


def _cursors(api: Api, name: str) -> dict[str, int]:
    """Returns the latest data cursor of each lease for which the node may still hold samples."""
    cursors = {}
    for lease in api.call("v1", "status")["applications"]:
        page = api.call("v1", "leases", lease["id"], "data", query="?last=1")
        if name in page["awaited"] or (name in lease["hosts"] and not page["complete"]):
            cursors[lease["id"]] = page["cursor"]
    return cursors


def _new_samples_from(api: Api, name: str, cursors: dict[str, int]) -> list[str]:
    """Returns the leases with new samples from the node, and advances the cursors."""
    heard = []
    for lease, cursor in cursors.items():
        page = api.call("v1", "leases", lease, "data", query=f"?after={cursor}")
        cursors[lease] = page["cursor"]
        if any(sample["node"] == name for sample in page["samples"]):
            heard.append(lease)
    return heard


def _read_drained(machine: Machine) -> list[str]:
    path = machine.path(_DRAINED_BY_US)
    return list(json.loads(path.read_text())) if path.exists() else []


def _write_drained(machine: Machine, names: list[str]) -> None:
    machine.write(File(_DRAINED_BY_US, json.dumps(names).encode()))
