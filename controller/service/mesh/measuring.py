"""Measures the mesh's links: takes the radios' reports, and follows surveys from start to end.

Each radio surveys by itself when it starts, and all do so on an order. The mesh counts as surveying
until all have reported, and no newcomer has joined for a while.
"""

import math
from collections.abc import Callable, Set

import numpy as np

from controller.events import EventLog
from controller.model import links
from controller.model.mesh import addresses
from controller.model.network import Network
from controller.model.radio_link import colliding_share
from controller.service.leases.bookings import Bookings
from controller.service.mesh.bridges import Bridges
from controller.service.mesh.estimates import Count, Estimates, LinkReport
from controller.service.mesh.polling import Polling
from controller.service.mesh.tree import Tree
from controller.service.nodes.fleet import Fleet
from node_agent.clock import Clock
from node_agent.protocol import bridging
from node_agent.protocol.messages import Links
from node_agent.radio import beacons

_QUIET_S = 30  # with every survey in and no newcomer, before the mesh counts as formed
# How long after a wake a radio's beacons count again: during a survey, and otherwise.
_SURVEY_WARM_UP_S, _WARM_UP_S = 60, 600
_LONGEST_SURVEY_S = 1800  # for which a mesh that sleeps is kept up

log = EventLog(__name__)


class Measuring:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        clock: Clock,
        estimates: Estimates,
        polling: Polling,
        bridges: Bridges,
        tree: Tree,
        sought: Set[str],
        tell: Callable[[bridging.ToBridge], None],
        is_choosing_channel: Callable[[], bool],
    ) -> None:
        """`sought` holds the nodes that no route is known to reach."""
        self.is_surveying = False
        self._bookings, self._fleet, self._clock = bookings, fleet, clock
        self._estimates, self._polling, self._bridges = estimates, polling, bridges
        self._tree, self._sought, self._tell = tree, sought, tell
        self._is_choosing_channel = is_choosing_channel
        self._is_ordered = False  # so the survey's counts replace all that was known
        self._awaits_check_in = False  # with that survey
        self._began_at = self._active_at = -math.inf
        self.enrol(bookings.ledger.network)

    @property
    def needs_all(self) -> bool:
        """Whether a survey needs every radio to stay up."""
        is_young = self._clock.time() - self._began_at < _LONGEST_SURVEY_S
        is_needed = is_young or self._is_choosing_channel()
        return self.is_surveying and is_needed and not self._awaits_check_in

    def enrol(self, network: Network) -> None:
        """Take the radios of a new site."""
        self.names = {address: name for name, address in addresses(network.site).items()}
        self._prior = links.Links.of(network.site)
        self.on_radio = {network.ids[number] for number in network.on_radio.nonzero()[0]}

    def has_slept(self, node: str) -> bool:
        """Whether it is asleep, or was too lately for its beacons to count."""
        member = self._fleet.members[node]
        warm_up_s = _SURVEY_WARM_UP_S if self.needs_all else _WARM_UP_S
        is_down = member.is_asleep and node in self.on_radio
        return is_down or self._clock.time() - member.woke_at < warm_up_s

    def take_from_node(self, node: str, report: Links) -> None:
        radio, hearing = self._polling.radios[node], self._by_name(report)
        self._estimates.has_news |= radio.hearing is None  # it was held to its parent until now
        self._polling.take(node, report.revision, hearing, report.surveying)
        self._learn(node, hearing)
        if not self._estimates.has_reported(node):  # it was too early to tell anything
            radio.revision = 0

    def take_from_sink(self, sink: str, report: Links) -> None:
        self._learn(sink, self._by_name(report))

    def order_survey(self) -> None:
        self._is_ordered = self._awaits_check_in = True

    def prolong_survey(self) -> None:
        """Note that there is something new to measure. That begins a survey, if none is on."""
        self._active_at = self._clock.time()

    def start_over(self, learned: links.Learned) -> None:
        """Follow a move to another channel, on which every radio has begun a survey."""
        self._estimates.start_over(learned)
        self._polling.radios.clear()
        self._is_ordered, self._began_at = True, self._clock.time()
        self.prolong_survey()

    def review_survey(self, before_end: Callable[[], None]) -> bool:
        """Returns whether a survey has ended. `before_end` may put that off, to choose a channel.

        It is also called while no survey is on.
        """
        if self._awaits_check_in:
            self._begin_ordered_survey()
        members, states = self._fleet.members, self._bridges.states
        online = {node: each for node, each in self._polling.radios.items() if members[node].is_up}
        at_sinks = {sink: self._by_name(states[sink].links) for sink in self._bridges.working()}
        is_known = self._estimates.has_reported
        is_done = all(
            radio.is_surveyed(is_known(node))
            for node, radio in online.items()
            if self._is_ordered or not is_known(node) or members[node].woke_at == -math.inf
        )
        if not (is_done and all(hearing.is_final for hearing in at_sinks.values())):
            self.prolong_survey()
        if is_quiet := self._clock.time() - self._active_at >= _QUIET_S:
            before_end()
        was_on, self.is_surveying = self.is_surveying, self._is_choosing_channel() or not is_quiet
        if self.is_surveying and not was_on:
            self._began_at = self._clock.time()
            log.info("survey.started", ordered=self._is_ordered)
        elif was_on and not self.is_surveying:
            latest = {node: radio.hearing for node, radio in online.items() if radio.hearing}
            self._finish_survey(latest | at_sinks, len(online))
        return was_on and not self.is_surveying

    def _begin_ordered_survey(self) -> None:
        """Begin it once all radios are up, but for those that have missed their check-in."""
        sleepers = self._fleet.sleepers()
        if any(member.id in self.on_radio and not asleep.missed for member, asleep in sleepers):
            self.prolong_survey()
            return
        self._awaits_check_in, self._began_at = False, self._clock.time()
        for radio in self._polling.radios.values():
            radio.wants_survey = True
        self._tell(bridging.Survey())

    def _finish_survey(self, reports: dict[str, LinkReport], nodes: int) -> None:
        if self._is_ordered:
            self._tree.settled.clear()
            for node, hearing in reports.items():
                self._learn(node, hearing, replace=True)
        self._is_ordered = False
        self._estimates.forget_doubts()
        learned, site = self._estimates.learned(), self._bookings.ledger.network.site
        heard = sum(map(learned.has_measured, links.measured(site, learned)))
        log.info("survey.finished", nodes=nodes, links=heard)

    def _by_name(self, report: Links) -> LinkReport:
        sightings = [each for each in report.sightings if each.address in self.names]
        counts = {
            self.names[each.address]: Count(min(each.heard, each.sent), each.sent)
            for each in sightings
        }
        members = self._fleet.members
        # A radio that sleeps is never heard for long, and must not start a survey each time.
        steady = (
            each
            for each in sightings
            if not members[name := self.names[each.address]].is_asleep
            if self._is_ordered or members[name].woke_at == -math.inf
        )
        is_final = not (report.surveying or beacons.is_unsure(steady))
        return LinkReport(counts, report.rounds, is_final)

    def _learn(self, node: str, hearing: LinkReport, *, replace: bool = False) -> None:
        ledger, members = self._bookings.ledger, self._fleet.members
        network, number = ledger.network, ledger.network.index[node]
        heard = np.array([network.index[name] for name in hearing.counts], dtype=np.intp)
        believed = self._prior.around(number, heard).backward.tolist()
        senders = dict(zip(hearing.counts, believed, strict=True))
        nearby = (network.parent == number) | (np.arange(network.size) == number)
        load = min(max(1 - float(ledger.free_airtime[nearby].min()), 0), 1)
        colliding = load * colliding_share(network.module, network.nodes[number].uart_baud)
        absent = {name for name in self._sought if not members[name].online}
        estimates, ways = self._estimates, self._tree.ways
        unheard = [name for name in (node, *hearing.counts) if not estimates.was_heard(name)]
        asleep = set(filter(self.has_slept, self.names.values()))
        estimates.take(node, hearing, senders, colliding, absent, asleep, replace=replace)
        # A parent's report may be older than its child, and then says nothing against it.
        for name in filter(estimates.was_heard, unheard):
            if name not in self._sought and estimates.has_reported(ways.get(name, "")):
                ratios = self._prior.ratios(network.index[name], network.index[ways[name]])
                estimates.assume_usable(name, ways[name], *ratios)
