"""Gets checkpoints and unsent samples off an agent of release 0.1, which saves neither."""

import json

from .api import Api
from .machine import STATE, File, InstallError, Machine, outlast

_OURS = f"{STATE}/drained.json"  # so that the operator's drains are never undone
# Such an agent repeats its oldest batch each period, and one that is silent for 3.5 is offline.
_QUIET_PERIODS = 4
_HEARD_PERIODS, _LEAST_HEARD_S, _EMPTIED_S = 12, 120, 1800
_WAY_OUT = "To give up what it holds, run `systemctl stop vsn-agent` there, then the playbook."


def drain(machine: Machine, api: Api, name: str, period_s: float) -> None:
    def unheard() -> str:
        return "" if api.node(name)["online"] else f"the agent on {name} is offline. {_WAY_OUT}"

    outlast(unheard, max(_HEARD_PERIODS * period_s, _LEAST_HEARD_S))
    node = api.node(name)
    if (release := node["agent_version"]) and release.split(".")[:2] != ["0", "1"]:
        return
    cursors = _cursors(api, name)
    # A drained sink cuts off every node behind it, so one with nothing to lose is spared.
    if node["sink"] and not (node["running"] or cursors):
        return
    if not node["drained"]:
        _note(machine, [*_noted(machine), name])
        api.call("v1", "nodes", name, "drain", method="POST")
        print(f"drained {name}")
        cursors |= _cursors(api, name)

    def holding() -> str:
        now = api.node(name)
        if busy := now["running"] + _heard_from(api, name, cursors):
            return f"{name} still runs or delivers {', '.join(sorted(set(busy)))}. {_WAY_OUT}"
        return "" if now["online"] else f"{name} has gone offline. {_WAY_OUT}"

    outlast(holding, _EMPTIED_S, _QUIET_PERIODS * period_s)


def resume(machine: Machine, api: Api) -> None:
    """Every node that this or an earlier run has drained."""
    if not (noted := _noted(machine)):
        return
    try:
        for name in api.nodes().keys() & noted:
            api.call("v1", "nodes", name, "resume", method="POST")
            print(f"resumed {name}")
    except InstallError as error:
        raise InstallError(
            f"{', '.join(noted)} stays drained until the next run: {error}"
        ) from None
    _note(machine, [])


def _cursors(api: Api, name: str) -> dict[str, int]:
    """The end of the samples of each lease that the node may have more of."""
    cursors = {}
    for lease in api.call("v1", "status")["applications"]:
        page = api.call("v1", "leases", lease["id"], "data", query="?last=1")
        if name in page["awaited"] or (name in lease["hosts"] and not page["complete"]):
            cursors[lease["id"]] = page["cursor"]
    return cursors


def _heard_from(api: Api, name: str, cursors: dict[str, int]) -> list[str]:
    """The leases with new samples from the node. Moves the cursors on."""
    heard = []
    for lease, cursor in cursors.items():
        page = api.call("v1", "leases", lease, "data", query=f"?after={cursor}")
        cursors[lease] = page["cursor"]
        if any(sample["node"] == name for sample in page["samples"]):
            heard.append(lease)
    return heard


def _noted(machine: Machine) -> list[str]:
    path = machine.path(_OURS)
    return list(json.loads(path.read_text())) if path.exists() else []


def _note(machine: Machine, names: list[str]) -> None:
    machine.write(File(_OURS, json.dumps(names).encode()))
