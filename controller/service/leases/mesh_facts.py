"""The mesh on disk. It is saved with the leases, so that a restart finds the same routes."""

from controller.model.links import Learned
from controller.model.mesh import Mesh
from controller.model.network import Network
from controller.service.leases.store import Store


def mesh_facts(network: Network, before: Network) -> dict[str, object]:
    mesh, learned = network.mesh, network.mesh.learned
    if not mesh.parents:
        return {}
    facts: dict[str, object] = {
        "mesh": {
            "module": mesh.module,
            "parents": {**mesh.parents, **network.radio_parents},
            "heartbeat_s": network.heartbeat_s,
            "fixed_periods_s": mesh.fixed_periods_s,
        }
    }
    if learned is not before.mesh.learned:
        by_sender: dict[str, dict[str, float]] = {}
        for (sender, receiver), pdr in learned.pdr.items():
            by_sender.setdefault(sender, {})[receiver] = pdr
        sets = {key: sorted(value) for key, value in vars(learned).items() if key != "pdr"}
        facts["links"] = {"pdr": by_sender, **sets}
    return facts


def stored_mesh(store: Store) -> Mesh:
    learned = Learned()
    if links := store.fact("links"):
        learned = Learned(
            {(a, b): pdr for a, receivers in links["pdr"].items() for b, pdr in receivers.items()},
            frozenset(links["listeners"]),
            frozenset(links["speakers"]),
            frozenset(map(tuple, links["rough"])),
            frozenset(map(tuple, links["doubted"])),
        )
    return Mesh(learned, **store.fact("mesh", {})).pinned()
