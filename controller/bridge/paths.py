"""The way from a bridge to each node: the controller's tree, with detours while it is broken.

The controller changes routes only for nodes that it still hears. Behind a dead relay it would
hear none, so the bridge looks for them through their other neighbours before they count as
offline. It returns each to its ordered parent as soon as that works again.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import structlog

from controller.bridge.layout import Layout
from node_agent.clock import Clock
from node_agent.protocol.messages import route_tag
from node_agent.radio.frames import MAX_HOPS

# In heartbeat periods. The controller gives up on a node after 3.5.
_SILENT_AFTER, _PROBE_WAIT, _LONGEST_REST = 1.4, 0.2, 16

log = structlog.get_logger(__name__)


@dataclass
class _Way:
    ordered: str  # the parent in the controller's tree
    parent: str  # the one in use
    alive_at: float  # when any bridge last heard the node
    heard_at: float  # when this one did
    reported_at: float  # when its last heartbeat reached the broker
    is_ordered: bool = False  # as opposed to provisioned
    is_proven: bool = True  # frames get down to it this way
    probes: int = 0
    probe_at: float = 0.0
    returns: int = 0  # failed, to the ordered parent
    return_at: float = 0.0


class Paths:
    def __init__(
        self, layout: Layout, sink: str, clock: Clock, probe: Callable[[str], None]
    ) -> None:
        self._sink = sink
        self._clock = clock
        self._probe = probe
        self._period_s = layout.heartbeat_s
        self._neighbours = functools.cache(layout.neighbours)
        now = clock.time()
        self._ways = {
            name: _Way(parent, parent, now, now, now) for name, parent in layout.parents.items()
        }

    def to(self, node: str) -> list[str] | None:
        """The hops from the sink, ending with the node. None if it is another bridge's."""
        hops: list[str] = []
        while node in self._ways and len(hops) < MAX_HOPS:
            hops.append(node)
            node = self._ways[node].parent
        return hops[::-1] if node == self._sink else None

    def order(self, node: str, parent: str) -> None:
        way = self._ways[node]
        way.is_ordered = True
        if parent != way.ordered:
            way.ordered, way.returns = parent, 0
            self._switch(way, parent)

    def reported(self, node: str, tag: int) -> None:
        """After a restart, a node's report tells which parent it was last ordered to take."""
        self._ways[node].reported_at = self._clock.time()
        self.alive(node, directly=False)
        if tag and not self._ways[node].is_ordered:
            for parent in self._neighbours(node):
                if route_tag(parent) == tag:
                    self.order(node, parent)

    def alive(self, node: str, *, directly: bool) -> None:
        way = self._ways[node]
        way.alive_at = self._clock.time()
        if directly:
            way.heard_at = way.alive_at

    def proven(self, node: str) -> None:
        way = self._ways[node]
        self.alive(node, directly=True)
        if way.parent == way.ordered:
            way.returns = 0
        elif not way.is_proven:
            (log.debug if way.returns else log.warning)("mesh.detour", node=node, parent=way.parent)
            way.return_at = way.alive_at + self._period_s * min(2**way.returns, _LONGEST_REST)
            way.returns += 1
        way.is_proven, way.probes, way.probe_at = True, 0, 0.0

    def tend(self) -> None:
        now = self._clock.time()
        for node, way in self._ways.items():
            if now < way.probe_at:
                continue
            is_silent = self._is_stale(way.alive_at)
            is_elsewhere = not is_silent and self._is_stale(way.heard_at)
            if way.parent != way.ordered and not is_silent:
                may_return = (
                    way.is_proven and now >= way.return_at and self._leads(way.ordered, node)
                )
                if may_return or is_elsewhere:
                    self._switch(way, way.ordered)
            if is_silent or (not way.is_proven and self.to(node)):
                self._search(node, way)
            elif self._is_stale(way.reported_at):  # the way works, but its heartbeats were lost
                way.probe_at = now + _PROBE_WAIT * self._period_s
                self._probe(node)

    def _search(self, node: str, way: _Way) -> None:
        """Probe through each living neighbour in turn, the ordered parent first."""
        living = [other for other in self._neighbours(node) if self._leads(other, node)]
        living.sort(key=lambda other: (other != way.ordered, len(self.to(other) or ())))
        if not living:
            return
        way.parent, way.is_proven = living[way.probes % len(living)], False
        way.probes += 1
        rounds, tried = divmod(way.probes, len(living))
        rest = _PROBE_WAIT if tried or rounds < 3 else min(2 ** min(rounds - 3, 8), _LONGEST_REST)
        way.probe_at = self._clock.time() + rest * self._period_s
        self._probe(node)

    def _switch(self, way: _Way, parent: str) -> None:
        way.parent, way.is_proven, way.probes, way.probe_at = parent, False, 0, 0.0

    def _leads(self, parent: str, node: str) -> bool:
        """Whether `parent` has a living path to this bridge that does not pass through `node`."""
        hops = self.to(parent)
        if hops is None or node in hops or len(hops) >= MAX_HOPS:
            return False
        return not any(self._is_stale(self._ways[hop].heard_at) for hop in hops)

    def _is_stale(self, moment: float) -> bool:
        return self._clock.time() - moment > _SILENT_AFTER * self._period_s
