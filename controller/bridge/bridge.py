"""The bridge's logic, without I/O: it holds a session with each radio node, and forwards."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from random import Random, SystemRandom

import structlog

from controller.model.mesh import hops_to
from node_agent.clock import Alarm, Clock
from node_agent.logs import Throttle
from node_agent.protocol import bridging, capabilities, compat
from node_agent.protocol.bridging import BridgeState, Calling, FromBridge, Plan, Reached, ToBridge
from node_agent.protocol.messages import Downward, Heartbeat, Message, Probe, Route, Upward
from node_agent.radio import ccm, session, timing
from node_agent.radio.beacons import Beacons
from node_agent.radio.conversation import Conversation
from node_agent.radio.frames import Beacon, Down, Kind, Up, is_encrypted_hello, is_later_version
from node_agent.radio.interface import Radio, RadioSettings
from node_agent.radio.station import Station
from node_agent.radio.tuner import Tuner

_CODE_SHARE = 0.3  # of a link's frames at most, so that a program's delivery starves no samples
_MAX_OFFERS = 4
_UNREADY_EVERY_S = 1  # between state reports while the module is not ready
_PLAN_TIMEOUT_S = 60
_CAPABILITY_BITS = capabilities.ALL.value  # a bridge forwards every message of its own release

log = structlog.get_logger(__name__)


@dataclass
class _Peer:
    name: str
    key: bytes
    conversation: Conversation | None = None
    # Sessions that the node has not used yet: a replayed hello must not end the current one. There
    # are some for each parent that a welcome went through, so the one in use proves its route.
    offered: dict[str, list[session.Session]] = field(default_factory=dict)
    hello_requested_at: float = -math.inf
    has_slept: bool = False  # by its last heartbeat, so that it joins at each check-in


class Bridge:
    def __init__(
        self,
        plan: Plan,
        sink: str,
        secret: bytes,
        clock: Clock,
        make_radio: Callable[[RadioSettings], Radio],
        publish: Callable[[str, Message], None],
        report: Callable[[FromBridge], None],
        random: Random | None = None,
    ) -> None:
        """Open the radio. `plan` is used until the controller sends one.

        `publish` sends a node's message to the controller, and `report` the bridge's own.
        """
        ccm.ciphers()  # so that a Python without OpenSSL fails now, and says why
        self._sink = sink
        self._secret = secret
        self._clock = clock
        self._make_radio = make_radio
        self._publish = publish
        self._report = report
        self._random = random or SystemRandom()
        self._peers: dict[str, _Peer] = {}
        self._settings: RadioSettings | None = None
        self._warnings = Throttle(log, clock.time)
        self._take_plan(plan)
        self._state_timer = Alarm(clock, self.report_state)
        self._state_timer.set(0)
        self._plan_timeout = Alarm(
            clock, lambda: log.warning("bridge.incomplete", reason=compat.NO_PLAN_WARNING)
        )
        self._plan_timeout.set(_PLAN_TIMEOUT_S)

    def close(self) -> None:
        self._state_timer.cancel()
        self._plan_timeout.cancel()
        for peer in self._peers.values():
            if peer.conversation:
                peer.conversation.close()
        self._close_radio()

    def path_to(self, node: str) -> list[str] | None:
        """Return the hops from the sink to the node, or None if another bridge serves it."""
        root, *hops = hops_to(self._parents, node)
        return hops if root == self._sink else None

    def report_state(self) -> None:
        radio, links = self._station.radio, self._beacons.report()
        self._state_timer.set(bridging.STATE_EVERY_S if radio.is_ready else _UNREADY_EVERY_S)
        self._report(
            BridgeState(radio.kind, self._plan.version, links, radio.is_ready, _CAPABILITY_BITS)
        )

    def obey(self, order: ToBridge) -> None:
        match order:
            case Plan() if any(entry.node == self._sink for entry in order.ways):
                self._plan_timeout.cancel()
                self._take_plan(order)
            case Plan():
                reason = f"the controller's site has no sink {self._sink!r}"
                self._warnings.warning("bridge.incomplete", reason=reason)
            case bridging.Seek(node, parent) if node in self._peers and parent in self._addresses:
                self._parents[node] = parent
                self._peers[node].hello_requested_at = -math.inf
                self._send(self._peers[node], Probe(), lambda: self._report(Reached(node, parent)))
            case bridging.Survey():
                self._beacons.survey()
            case bridging.TuneSinks(tune):
                self._report(bridging.SinkTuned(self._tuner.obey(tune)))

    def forward(self, node: str, message: Downward) -> None:
        """Forward a message by radio, if this bridge serves its node."""
        if (peer := self._peers.get(node)) is None:
            return
        has_plan = self._plan.version > 0
        if isinstance(message, Route) and not has_plan and message.parent in self._addresses:
            self._parents[node] = message.parent
        self._send(peer, message)

    def _take_plan(self, plan: Plan) -> None:
        self._plan = plan
        self._addresses = {entry.node: entry.address for entry in plan.ways}
        self._parents = {
            entry.node: entry.parent for entry in plan.ways if entry.parent in self._addresses
        }
        for name in self._peers.keys() - self._addresses:
            if conversation := self._peers.pop(name).conversation:
                conversation.close()
        for name in self._addresses.keys() - self._peers.keys() - {self._sink}:
            self._peers[name] = _Peer(name, session.node_key(self._secret, name))
        self._by_address = {self._addresses[name]: peer for name, peer in self._peers.items()}

        own = next(entry for entry in plan.ways if entry.node == self._sink)
        settings = RadioSettings(own.address, plan.pan_id, plan.channel, own.baud)
        if not self._settings or settings != self._settings._replace(channel=plan.channel):
            self._open_radio(settings)
        elif plan.channel not in (self._settings.channel, self._tuner.channel):
            self._tuner.move(plan.channel)  # it has missed the order, or has restarted since
        self._settings = settings
        slowest = min(entry.baud for entry in plan.ways)
        self._code_pause_s = timing.frame_s(self._station.radio.kind, slowest) / _CODE_SHARE

    def _open_radio(self, settings: RadioSettings) -> None:
        if self._settings:
            self._close_radio()
            for peer in self._peers.values():  # each may be waiting for a frame to leave
                if peer.conversation:
                    peer.conversation.close()
                peer.conversation = None
        self._settings = settings
        self._tuner: Tuner = Tuner(self._clock, self._make_radio(settings), self._random)
        self._station: Station = Station(self._clock, self._tuner, self._random)
        self._station.period_s = lambda: self._plan.heartbeat_s
        self._beacons: Beacons = Beacons(self._clock, self._station, self._random)
        self._tuner.on_moved = self._beacons.restart
        self._station.open(self._on_frame)
        self._beacons.survey()

    def _close_radio(self) -> None:
        self._beacons.close()
        self._station.close()

    def _send(
        self, peer: _Peer, message: Downward, on_delivered: Callable[[], None] | None = None
    ) -> None:
        if (hops := self.path_to(peer.name)) is None:
            return
        if peer.conversation is None:
            self._request_hello(peer)
        else:
            # With room for one more hop, in case the path changes while the parts go out.
            peer.conversation.send(message, 1 + 2 * len(hops), on_delivered)

    def _request_hello(self, peer: _Peer) -> None:
        if self._clock.time() - peer.hello_requested_at > self._plan.heartbeat_s / 10:
            peer.hello_requested_at = self._clock.time()
            self._emit(peer, Kind.KNOCK, b"")

    def _emit(
        self,
        peer: _Peer,
        kind: Kind,
        body: bytes,
        urgent: bool = True,
        on_gone: Callable[[], None] | None = None,
    ) -> bool:
        if not (hops := self.path_to(peer.name)):
            return False
        first, *onward = (self._addresses[hop] for hop in hops)
        return self._station.send(first, Down(kind, urgent, tuple(onward), body), on_gone)

    def _on_frame(self, neighbour: int, frame: Up | Down | Beacon) -> None:
        if isinstance(frame, Beacon):
            self._beacons.hear(neighbour, frame)
        elif isinstance(frame, Down):
            return
        elif is_later_version(frame):
            self._station.drop_later_version(neighbour, frame)
        elif (peer := self._by_address.get(frame.origin)) is None:
            self._warnings.warning("mesh.stranger", address=frame.origin)
        elif frame.kind is Kind.HELLO or is_encrypted_hello(frame):
            self._take_hello(peer, frame.body, must_encrypt=is_encrypted_hello(frame))
        else:
            self._take_sealed(peer, frame.body)

    def _take_hello(self, peer: _Peer, body: bytes, *, must_encrypt: bool) -> None:
        if (nonce := session.read_hello(peer.key, body, encrypted=must_encrypt)) is None:
            self._warnings.warning("mesh.wrong_key", node=peer.name)
            return
        if self.path_to(peer.name):
            parent = self._parents[peer.name]
            offers = peer.offered.pop(parent, None)
            if offers is None or offers[0].nonces[0] != nonce:
                own = session.marked_nonce(self._random)
                offers = [
                    session.Session(peer.key, nonce, own, at_node=False, encrypted=encrypted)
                    for encrypted in ([True] if must_encrypt else [True, False])
                ]
            peer.offered = dict([*peer.offered.items(), (parent, offers)][-_MAX_OFFERS:])
            for offer in offers:
                welcome = session.welcome(peer.key, *offer.nonces, encrypted=offer.is_encrypted)
                self._emit(peer, Kind.WELCOME, welcome)
        self._report(Calling(peer.name))

    def _take_sealed(self, peer: _Peer, body: bytes) -> None:
        offers = ((name, each) for name, some in peer.offered.items() for each in some)
        parent, agreed = next((each for each in offers if each[1].is_authentic(body)), ("", None))
        if agreed:
            self._start_session(peer, agreed)
        if peer.conversation and peer.conversation.session.is_authentic(body):
            peer.conversation.receive(body)
        else:
            self._request_hello(peer)
        if parent:  # after its first heartbeat, which tells whether it has rebooted
            write = log.debug if peer.has_slept else log.info
            write("mesh.joined", node=peer.name, path=[*(self.path_to(parent) or ()), peer.name])
            self._report(Reached(peer.name, parent))

    def _start_session(self, peer: _Peer, agreed: session.Session) -> None:
        def deliver(message: Message) -> None:
            # A later agent may support more than this bridge can pass on.
            if isinstance(message, Heartbeat) and message.capabilities:
                message = replace(message, capabilities=message.capabilities & _CAPABILITY_BITS)
                peer.has_slept = bool(message.slept_since)
            if isinstance(message, Upward):
                self._publish(peer.name, message)

        if peer.conversation:
            peer.conversation.close()
        peer.offered.clear()
        peer.conversation = Conversation(
            self._clock,
            agreed,
            functools.partial(self._emit, peer, Kind.SEALED),
            deliver,
            lambda: self._plan.heartbeat_s / 10,
            lambda: self._code_pause_s,
        )
