"""Polls radio nodes for link reports and sets their heartbeat period, in a share of airtime."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass

from controller.model import radio_link
from controller.model.network import Network
from controller.service.mesh.estimates import LinkReport
from controller.service.nodes.fleet import Fleet
from node_agent.clock import Clock
from node_agent.protocol.messages import Heartbeat, Probe

SURVEY_SHARE, STEADY_SHARE = 0.2, 0.03  # of the busiest link's time
_REFRESH_S = 180  # a report is asked for even without a change, if the share allows
_LEAST_GAP_S = 5
_SIGHTING_BYTES = 5
_FRAMES_AROUND_REPORT = 4  # the probe, its heartbeat and a status, and a frame partly filled
_MAX_UNANSWERED = 3  # probes in a row, before its route is checked


@dataclass
class PolledNode:
    """The polling state of one node that measures its links."""

    start: int  # of its agent
    announced: int  # the revision in its last heartbeat
    period_s: float
    revision: int = 0  # of `hearing`
    hearing: LinkReport | None = None
    wants_survey: bool = False
    heard_at: float = -math.inf
    due_at: float = 0.0
    unanswered: int = 0

    def is_surveyed(self, is_known: bool) -> bool:
        """Whether its survey is done. Until it reports, links from before a restart count."""
        return (self.hearing.is_final if self.hearing else is_known) and not self.wants_survey

    def rank(self, period_s: float) -> tuple[bool, bool, bool, float]:
        """Its polling priority, lowest first.

        A wrong period goes before changed links: a large site has more of those than fit the share.
        """
        has_reported, is_tuned = self.hearing is not None, self.period_s == period_s
        return has_reported, is_tuned, self.announced == self.revision, self.due_at


class Polling:
    def __init__(
        self,
        clock: Clock,
        fleet: Fleet,
        send: Callable[[str, Probe], None],
        on_unanswered: Callable[[str], None],
    ) -> None:
        self.radios: dict[str, PolledNode] = {}
        self._clock = clock
        self._fleet = fleet
        self._send = send
        self._on_unanswered = on_unanswered
        self._free_at = 0.0

    def hear(self, node: str, beat: Heartbeat) -> None:
        if (radio := self.radios.get(node)) and radio.start == beat.start:
            if beat.period_s != radio.period_s:  # so a probe has reached it
                radio.unanswered = 0
            radio.announced, radio.period_s = beat.links, beat.period_s
        else:
            self.radios[node] = PolledNode(beat.start, beat.links, beat.period_s)

    def take(self, node: str, revision: int, hearing: LinkReport, is_surveying: bool) -> None:
        if radio := self.radios.get(node):
            radio.announced = radio.revision = revision
            radio.hearing, radio.heard_at, radio.unanswered = hearing, self._clock.time(), 0
            radio.due_at = radio.heard_at + _LEAST_GAP_S
            radio.wants_survey &= not is_surveying

    def refresh(self) -> None:
        for radio in self.radios.values():
            radio.revision = 0

    def advance(
        self,
        network: Network,
        sought: Set[str],
        has_slept: Callable[[str], bool],
        period_s: float,
        is_surveying: bool,
    ) -> None:
        """`has_slept` tells whether a node was down so lately that it has counted too little."""
        now = self._clock.time()
        if self._free_at > now:
            return
        self._free_at = max(self._free_at, now - 1)
        waiting = (
            (radio.rank(period_s), node)
            for node, radio in self.radios.items()
            if radio.due_at <= now and node not in sought and self._fleet.members[node].is_up
        )
        for _, node in sorted(waiting):
            radio = self.radios[node]
            is_stale = radio.announced != radio.revision or now - radio.heard_at > _REFRESH_S
            is_stale = is_stale and not has_slept(node)
            is_tuned = radio.period_s == period_s
            wants_links = radio.wants_survey or (is_stale and (is_tuned or is_surveying))
            if is_tuned and not wants_links:
                continue
            if radio.unanswered >= _MAX_UNANSWERED:
                radio.unanswered = 0
                self._on_unanswered(node)
                continue
            probe = Probe(period_s, wants_links, radio.wants_survey)
            radio.unanswered += 1
            radio.due_at = now + (3 * _LEAST_GAP_S + period_s / 3 if probe.links else _LEAST_GAP_S)
            self._send(node, probe)
            share = (
                STEADY_SHARE if is_tuned and radio.hearing and not is_surveying else SURVEY_SHARE
            )
            self._free_at += self._cost_s(network, node, probe) / share
            if self._free_at > now:
                return

    def _cost_s(self, network: Network, node: str, probe: Probe) -> float:
        hearing = self.radios[node].hearing
        frames: float = _FRAMES_AROUND_REPORT if probe.links else 2
        if probe.links and hearing:
            frames += len(hearing.counts) * _SIGHTING_BYTES / radio_link.DATA_BYTES
        return frames * network.frame_cost_s(network.index[node])
