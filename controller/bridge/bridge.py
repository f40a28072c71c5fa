"""The bridge, without its sockets: the far end of every radio node's conversation."""

import functools
import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass

import structlog

from controller.bridge.layout import Layout
from controller.bridge.paths import Paths
from controller.model import radio_link
from node_agent.clock import Alarm, Clock
from node_agent.logs import Throttle
from node_agent.protocol.messages import Ack, Downward, Heartbeat, Message, Probe, Route, Upward
from node_agent.radio import frames, session
from node_agent.radio.conversation import Conversation
from node_agent.radio.frames import Down, Kind, Up
from node_agent.radio.interface import Radio
from node_agent.radio.station import Station

_CODE_SHARE = 0.3  # of a link's frames at most, so that a program's delivery starves no samples

log = structlog.get_logger(__name__)


@dataclass
class _Peer:
    name: str
    key: bytes
    conversation: Conversation | None = None
    # Agreed but not yet used. A replayed hello must not end the session that is.
    offered: session.Session | None = None
    knocked_at: float = -math.inf


class Bridge:
    def __init__(
        self,
        layout: Layout,
        sink: str,
        secret: bytes,
        clock: Clock,
        radio: Radio,
        publish: Callable[[str, Message], None],
    ) -> None:
        self.paths = Paths(layout, sink, clock, self._probe)
        self._layout = layout
        self._clock = clock
        self._publish = publish
        self._station = Station(radio)
        self._peers = {name: _Peer(name, session.node_key(secret, name)) for name in layout.parents}
        self._by_address = {layout.addresses[name]: peer for name, peer in self._peers.items()}
        slowest = min(layout.settings(name).baud for name in layout.addresses)
        self._code_pause_s = radio_link.frame_s(slowest) / _CODE_SHARE
        self._warnings = Throttle(log, clock.time)
        self._tending = Alarm(clock, self._tend)
        self._tend()
        radio.open(self._on_frame)

    def close(self) -> None:
        self._tending.cancel()
        for peer in self._peers.values():
            if peer.conversation:
                peer.conversation.close()
        self._station.close()

    def overhear(self, node: str, message: Message) -> None:
        """Any message of the site. Those for nodes that this bridge reaches go on by radio."""
        if (peer := self._peers.get(node)) is None:
            return
        if isinstance(message, Route):
            self.paths.order(node, message.parent)
        if isinstance(message, Downward):
            self._send(peer, message)
        elif isinstance(message, Heartbeat | Ack):
            self.paths.reported(
                node, (message.report if isinstance(message, Ack) else message).route
            )

    def _tend(self) -> None:
        self._tending.set(self._layout.heartbeat_s / 20)
        self.paths.tend()

    def _probe(self, node: str) -> None:
        self._send(self._peers[node], Probe(), lambda: self.paths.proven(node))

    def _send(
        self, peer: _Peer, message: Downward, on_delivered: Callable[[], None] | None = None
    ) -> None:
        if (hops := self.paths.to(peer.name)) is None:
            return
        if peer.conversation is None:
            self._knock(peer)
        else:
            # With room for one more hop, in case the path changes while the parts go out.
            peer.conversation.send(message, 1 + 2 * len(hops), on_delivered)

    def _knock(self, peer: _Peer) -> None:
        if self._clock.time() - peer.knocked_at > self._layout.heartbeat_s / 10:
            peer.knocked_at = self._clock.time()
            self._emit(peer, Kind.KNOCK, b"")

    def _emit(
        self,
        peer: _Peer,
        kind: Kind,
        body: bytes,
        urgent: bool = True,
        on_gone: Callable[[], None] | None = None,
    ) -> bool:
        if not (hops := self.paths.to(peer.name)):
            return False
        first, *onward = (self._layout.addresses[hop] for hop in hops)
        return self._station.send(first, Down(kind, urgent, tuple(onward), body), on_gone)

    def _on_frame(self, _neighbour: int, payload: bytes) -> None:
        frame = frames.parse(payload)
        if not isinstance(frame, Up):
            return
        if (peer := self._by_address.get(frame.origin)) is None:
            self._warnings.warning("mesh.stranger", address=frame.origin)
        elif frame.kind is Kind.HELLO:
            self._take_hello(peer, frame.body)
        else:
            self._take(peer, frame.body)

    def _take_hello(self, peer: _Peer, body: bytes) -> None:
        if (nonce := session.read_hello(peer.key, body)) is None:
            self._warnings.warning("mesh.wrong_key", node=peer.name)
            return
        if peer.offered is None or peer.offered.nonces[0] != nonce:
            own = secrets.token_bytes(session.NONCE_BYTES)
            peer.offered = session.Session(peer.key, nonce, own, at_node=False)
        self._emit(peer, Kind.WELCOME, session.welcome(peer.key, *peer.offered.nonces))

    def _take(self, peer: _Peer, body: bytes) -> None:
        if peer.offered and peer.offered.is_genuine(body):
            self._begin(peer, peer.offered)
        if not (peer.conversation and peer.conversation.session.is_genuine(body)):
            self._knock(peer)
        elif peer.conversation.receive(body):
            self.paths.alive(peer.name, directly=True)

    def _begin(self, peer: _Peer, agreed: session.Session) -> None:
        def deliver(message: Message) -> None:
            if isinstance(message, Upward):
                self._publish(peer.name, message)

        if peer.conversation:
            peer.conversation.close()
        peer.offered = None
        peer.conversation = Conversation(
            self._clock,
            agreed,
            functools.partial(self._emit, peer, Kind.SEALED),
            deliver,
            self._layout.heartbeat_s,
            lambda: self._code_pause_s,
        )
        self.paths.proven(peer.name)
        log.info("mesh.joined", node=peer.name, path=self.paths.to(peer.name))
