"""Waiting on the loop for a simulated site to get somewhere."""

import asyncio
from collections.abc import Callable, Mapping

from controller.errors import VsnError
from controller.service.runtime import Service
from firmware_stubs.node import SimulatedNode

PATIENCE_S = 120


async def until_online(service: Service, nodes: Mapping[str, SimulatedNode]) -> None:
    members = service.controller.fleet.members

    def all_heard() -> bool:
        return all(members[name].online for name, node in nodes.items() if node.agent)

    if not await eventually(all_heard, PATIENCE_S):
        raise VsnError(f"the simulated nodes were not heard through {service.broker}")


async def until_settled(service: Service) -> None:
    """Until every command has been answered, for which a simulation's time should stand still."""
    deliveries = service.controller.deliveries
    await eventually(lambda: not deliveries.pending, PATIENCE_S, poll_s=0.002)


async def eventually(
    condition: Callable[[], bool], within_s: float | None, poll_s: float = 0.05
) -> bool:
    try:
        async with asyncio.timeout(within_s):
            while not condition():  # noqa: ASYNC110 (the conditions span many objects)
                await asyncio.sleep(poll_s)
    except TimeoutError:
        return False
    return True
