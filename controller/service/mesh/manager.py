"""Runs the radio mesh: takes reports, gives the ledger a `Mesh`, and sends the bridges a tree.

Until a bridge reports its state, routes follow from the site file alone.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Set
from random import Random

from controller.errors import InputError
from controller.events import EventLog
from controller.model import links
from controller.model.idle_life import some_names
from controller.model.mesh import Mesh, hops_to
from controller.model.network import Network
from controller.model.routing import LAST_RESORT, MIN_QUALITY
from controller.service.leases.bookings import Bookings
from controller.service.leases.store import Store
from controller.service.mesh.bridges import Bridges
from controller.service.mesh.channel import ChannelChoice
from controller.service.mesh.estimates import Estimates
from controller.service.mesh.fades import Fades
from controller.service.mesh.measuring import Measuring
from controller.service.mesh.polling import Polling
from controller.service.mesh.search import HOME_TRIES, Search
from controller.service.mesh.tree import Tree
from controller.service.nodes.fleet import Fleet, Member
from node_agent.clock import Clock
from node_agent.logs import Throttle
from node_agent.protocol import bridging, compat
from node_agent.protocol.bridging import BridgeState, Calling, FromBridge, Reached, ToBridge
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.messages import Downward, Heartbeat, Links, Tuned, route_tag

_RETURNING_PERIODS = 2
_FORMING_PERIOD_S, _LOSSY_QUALITY = 15.0, 0.8
_LEAST_REPRICING_S, _LINKS_PER_S = 2.0, 2000  # each repricing writes all links to disk

log = EventLog(__name__)


class MeshManager:
    def __init__(
        self,
        bookings: Bookings,
        fleet: Fleet,
        store: Store,
        clock: Clock,
        random: Random,
        send: Callable[[str, Downward], None],
        tell: Callable[[ToBridge], None],
    ) -> None:
        self.revision = 0  # of what `current` gives; the ledger's network has its own
        self._fleet = fleet
        self._clock = clock
        self._network = network = bookings.ledger.network
        self._tree = Tree(network, clock, random, tell)
        self._estimates = Estimates(clock, network.mesh.learned)
        self._fades = Fades(network.mesh.fade_s)
        self._search = Search(clock, fleet, self._estimates.was_heard, self._tree.try_parent)
        self.choice = ChannelChoice(clock, fleet, store, random, send, tell, self._take_move)
        self.choice.follow(network)
        self._polling = Polling(clock, fleet, send, self.verify)
        self._bridges = Bridges(clock)
        parts = self._estimates, self._polling, self._bridges, self._tree, self.sought
        self._measuring = Measuring(
            bookings, fleet, clock, *parts, tell, lambda: self.choice.is_busy
        )
        self._module = network.mesh.module
        self._fixed_periods_s = dict(network.mesh.fixed_periods_s)
        self._repriced_at = -math.inf
        self._warnings = Throttle(log, clock.time)

    @property
    def is_surveying(self) -> bool:
        return self._measuring.is_surveying

    @property
    def heartbeat_s(self) -> float:
        return self._tree.heartbeat_s

    @property
    def parents(self) -> Mapping[str, str]:
        """Each radio node's parent, as the bridges have it."""
        return self._tree.ways

    @property
    def sought(self) -> Set[str]:
        """The nodes that no route is known to reach."""
        return self._search.cases.keys()

    @property
    def needs_all(self) -> bool:
        """Whether a survey needs every radio to stay up."""
        return self._measuring.needs_all

    def bridge_can(self, node: str, capability: Capability) -> bool:
        """Whether the bridge of a radio node is known to support a capability."""
        state = self._bridges.states.get(hops_to(self._tree.ways, node)[0])
        return state is not None and capability in compat.capabilities_of(state)

    def faults(self) -> list[str]:
        """What is wrong with the bridges. One that reports no state works if a node is heard."""
        radios = [member for member in self._fleet.members.values() if self.is_radio(member.id)]
        if radios and not (self._bridges.states or any(member.online for member in radios)):
            return ["no bridge is heard"]
        return list(self._bridges.faults.values()) if radios else []

    def delay(self, hosts: Iterable[str | None], starts_in_s: float) -> str:
        """A warning for a new lease, if a scan will keep its program from these hosts."""
        if starts_in_s < self.choice.back_in_s and any(map(self.is_radio, filter(None, hosts))):
            outlook = "until then its points there may not start, though the lease's time runs"
            return f"{self.choice.describe()}; {outlook}"
        return ""

    def notes(self, node: str) -> list[str]:
        """Each follows the node's id in a sentence."""
        if self.choice.obstacle and self.is_radio(node) and self._cannot_follow(node):
            return [f"keeps the mesh on channel {self.choice.channel}; upgrade it"]
        return []

    def is_radio(self, node: str) -> bool:
        return node in self._measuring.on_radio

    def current(self) -> Mesh:
        """The links and parents from which routes are to be built."""
        tree, cases = self._tree, self._search.cases
        parents = tree.ways | {node: case.home for node, case in cases.items()}
        reached = self._search.depths(tree.ways, self._bridges.working())
        return Mesh(
            self._estimates.learned(),
            self._module,
            {node: parent for node, parent in parents.items() if parent},
            {node: self._margin(node, parent) for node, parent in parents.items()},
            frozenset(self._measuring.names.values()) - reached.keys() if reached else frozenset(),
            tree.heartbeat_s if tree.ways else 0,
            dict(self._fixed_periods_s),
            self.revision,
            self._fades.mean_s,
        )

    def follow(self, network: Network) -> None:
        """Take the ledger's new routes, and send them to the bridges."""
        before, self._network, tree = self._network, network, self._tree
        if network.site is not before.site:
            self._enrol()
            self.choice.follow(network)
        if not self._bridges.states:
            return
        tree.note_changes(network.radio_parents, before.radio_parents)
        if not self.is_surveying:
            tree.settled |= network.radio_parents.keys()
        if network.heartbeat_s > tree.heartbeat_s or not self.is_surveying:
            tree.heartbeat_s = network.heartbeat_s
        for node, parent in network.radio_parents.items():
            if case := self._search.cases.get(node):
                case.home = parent
            elif tree.ways.get(node) != parent:
                tree.ways[node] = parent
                self.verify(node)
        tree.publish(network.site, self.choice.channel)

    def verify(self, node: str) -> None:
        """Find out whether frames get down to a node, and search for a route if they do not."""
        if self._bridges.states and self.is_radio(node):
            self._search.open(node, self._tree.ways.get(node, ""), is_silent=False)

    def order_survey(self, *, of_channels: bool = False) -> None:
        """With `of_channels`, the mesh then chooses its channel anew."""
        if not self._bridges.working():
            has_radios = self._network.on_radio.any()
            absence = "no bridge with a radio module is heard"
            cause = absence if has_radios else 'no node has link = "radio"'
            raise InputError(f"there is no mesh to survey: {cause}")
        if of_channels and self._network.site.radio.channel != "auto":
            raise InputError('the site has a fixed channel; set channel = "auto" in its [radio]')
        if of_channels and (obstacle := self._obstacle()):
            raise InputError(f"the mesh stays on channel {self.choice.channel}: {obstacle}")
        if self.choice.is_busy:  # which ends with a survey
            return
        self.choice.is_due |= of_channels
        if self.is_surveying:
            log.info("survey.started", ordered=True)
        self._measuring.order_survey()
        self._review_survey()

    def hear_bridge(self, sink: str, message: FromBridge) -> None:
        network = self._network
        if sink not in network.index or not network.nodes[network.index[sink]].sink:
            self._warnings.warning("node.unknown", node=sink[:80])
        elif isinstance(message, BridgeState):
            if network.on_radio.any():
                self._take_state(sink, message)
        elif isinstance(message, bridging.SinkTuned):
            self.take_tuned(sink, message.answer)
        elif sink in self._bridges.states and self.is_radio(message.node):
            if isinstance(message, Calling):
                self._search.hurry(message.node)
            elif message.parent in self._measuring.names.values():
                self._take_reached(message)

    def hear(self, member: Member, beat: Heartbeat) -> None:
        node = member.id
        if not (self._bridges.states and self.is_radio(node)):
            return
        if Capability.LINK_REPORTS in compat.capabilities_of(beat):
            self._polling.hear(node, beat)
            self.revision += self._fixed_periods_s.pop(node, None) is not None
        else:
            self._polling.radios.pop(node, None)
            self.revision += self._fixed_periods_s.get(node) != member.period_s
            self._fixed_periods_s[node] = member.period_s
        parent = self._tree.ways.get(node, "")
        if node in self._search.cases or beat.route != route_tag(parent):
            return
        if beat.failing and self._has_returned(parent):
            return
        if beat.failing != self._estimates.is_doubted(node, parent):
            (self._estimates.doubt if beat.failing else self._estimates.trust)(node, parent)
            self.revision += 1

    def take_tuned(self, radio: str, answer: Tuned) -> None:
        self.choice.take(radio, answer, self._measuring.names)

    def take_links(self, node: str, report: Links) -> None:
        if node in self._polling.radios and not self.choice.is_busy:
            self._fades.take(node, report.fades_s)
            self._measuring.take_from_node(node, report)

    def tick(self) -> None:
        self._bridges.review()
        if not (sinks := self._bridges.working()):
            return
        network, now = self._network, self._clock.time()
        if self.choice.is_away:
            self._excuse_radios()
        else:
            self._search.advance(network, self._tree.ways, sinks, self.heartbeat_s)
        if self.choice.is_busy:  # beacons say nothing meanwhile
            self.choice.advance(network, sinks)
            return
        has_slept = self._measuring.has_slept
        self._polling.advance(network, self.sought, has_slept, self.heartbeat_s, self.is_surveying)
        self._estimates.expire_doubts()
        self._review_survey()
        least_s = self._forming_period_s() if self.is_surveying else 0
        for node in self._polling.radios:
            self._fleet.set_least_period(self._fleet.members[node], least_s)
        gap_s = max(_LEAST_REPRICING_S, len(network.mesh.learned.pdr) / _LINKS_PER_S)
        if self._estimates.has_news and now - self._repriced_at > gap_s:
            self._repriced_at = now
            self.revision += 1

    def _obstacle(self) -> str:
        """Why the mesh cannot change its channel: an older radio would be left behind."""
        sinks = [s for s in self._bridges.states if not self.bridge_can(s, Capability.CHANNELS)]
        nodes = [n for n in self._fleet.members if self.is_radio(n) and self._cannot_follow(n)]
        if sinks:
            return f"the bridge at {some_names(sinks)} is of an older release"
        return f"{some_names(nodes)} could not follow, with an older agent" if nodes else ""

    def _cannot_follow(self, node: str) -> bool:
        member = self._fleet.members[node]
        return not member.can(Capability.CHANNELS) if member.report else member.is_known_as_outdated

    def _choose_if_due(self) -> None:
        """It begins at the end of a survey, while all radios are up and have their routes."""
        if not (self.choice.is_due and self._network.site.radio.channel == "auto"):
            return
        if (obstacle := self._obstacle()) or self.is_surveying:
            self.choice.begin(self._network, self._bridges.working(), obstacle)
        else:
            self._measuring.order_survey()

    def _review_survey(self) -> None:
        self.revision += self._measuring.review_survey(before_end=self._choose_if_due)

    def _excuse_radios(self) -> None:
        for member in self._fleet.members.values():
            if self.is_radio(member.id):
                self._fleet.excuse(member)

    def _take_move(self, learned: links.Learned) -> None:
        """Every radio has started a survey, and routes start from the scan."""
        self._measuring.start_over(learned)
        self._tree.settled.clear()
        self._tree.publish(self._network.site, self.choice.channel)
        self._excuse_radios()
        self.revision += 1

    def _margin(self, node: str, parent: str) -> float:
        radio, has_reported = self._polling.radios.get(node), self._estimates.has_reported(node)
        if node in self._search.cases or (radio and not (radio.hearing and has_reported)):
            return LAST_RESORT
        return 0 if self._estimates.is_doubted(node, parent) else self._tree.margin(node)

    def _forming_period_s(self) -> float:
        """The period by which a survey judges silence. The nodes' own knows nothing of the air."""
        may_fade = self._network.quality.min() < _LOSSY_QUALITY
        return max(self.heartbeat_s, _FORMING_PERIOD_S * may_fade)

    def _has_returned(self, parent: str) -> bool:
        """Whether the parent came back so recently that its children still report its outage."""
        member = self._fleet.members.get(parent)
        back_at = self._bridges.back_at.get(parent, member.booted_at if member else 0)
        return self._clock.time() - back_at < _RETURNING_PERIODS * self.heartbeat_s

    def _enrol(self) -> None:
        """Forget the nodes that have left the mesh, and give new ones a first parent."""
        site, ways = self._network.site, self._tree.ways
        self._measuring.enrol(self._network)
        for table in ways, self._search.cases, self._polling.radios, self._fixed_periods_s:
            for node in [node for node in table if not self.is_radio(node)]:
                del table[node]
        self._polling.refresh()  # a report names only the radios of the site as it was
        self._bridges.keep({node.id for node in site.nodes if node.sink})
        if self._bridges.states:
            first = Network(site, mesh=self._network.mesh).radio_parents
            ways |= first | self._network.radio_parents | ways

    def _take_state(self, sink: str, state: BridgeState) -> None:
        is_first = not self._bridges.states
        if sink not in self._bridges.working():
            self._search.retry_behind(sink)
        self._bridges.take(sink, state)
        if is_first:
            self._enrol()
            if not self._estimates.has_reported(sink):
                self._measuring.prolong_survey()
        if (module := self._bridges.module()) != self._module:
            self._module = module
            self.revision += 1
        if self._tree.plan is None or state.plan != self._tree.plan.version:
            self._tree.publish(self._network.site, self.choice.channel, again=True)
        online = [node for node in self._polling.radios if self._fleet.members[node].online]
        self.revision += self._fades.review(online)
        if not self.choice.is_busy:
            self._measuring.take_from_sink(sink, state.links)

    def _take_reached(self, reached: Reached) -> None:
        node, parent, tree, network = reached.node, reached.parent, self._tree, self._network
        if (case := self._search.cases.get(node)) is None:
            if parent != tree.ways.get(node):
                self.verify(node)
            return
        if parent != tree.ways.get(node):  # a late answer to an earlier try
            self._search.return_to(node, parent)
            return
        del self._search.cases[node]
        self._search.retry_behind(node)
        ratios = network.links.ratios(network.index[node], network.index[parent])
        if math.prod(ratios) < MIN_QUALITY:
            self._estimates.assume_usable(node, parent)
        member = self._fleet.members[node]
        if member.report is None or member.start != case.start:
            self._estimates.trust(node, parent)
            if case.start is not None:  # it has rebooted, and joined by whichever route came first
                tree.settled.discard(node)
            if node not in tree.settled:
                self._measuring.prolong_survey()
        elif parent != case.home:
            log.warning("mesh.detour", node=node, parent=parent)
            home = self._fleet.members.get(case.home)
            is_home_alive = case.home in self._bridges.working() or (
                home and self.is_radio(home.id) and home.alive_at > case.opened_at
            )
            # While the old parent is sought too, the tries through it may have failed above it.
            is_home_reached = is_home_alive and case.home not in self.sought
            if is_home_reached and case.tries[case.home] >= HOME_TRIES:
                self._estimates.doubt(node, case.home)
        if parent != network.radio_parents.get(node):
            self.revision += 1
