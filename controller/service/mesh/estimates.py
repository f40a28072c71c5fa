"""Link estimates: turns beacon counts into the packet delivery ratios that the ledger uses.

A ratio is held until the counts contradict it. Every change reprices routes and may cost a lease
its host, so noise must not pass for one. Nor may the site's own traffic: beacons collide with it,
and the ledger already leaves room for those collisions.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Set
from typing import NamedTuple

from controller.events import EventLog
from controller.model.links import Learned, Pair
from node_agent.clock import Clock
from node_agent.radio.beacons import ENOUGH

_SIGMAS, _LEAST_CHANGE = 3.0, 0.05
_ROUNDS_TO_KNOW = 3  # after these, a radio that has not been heard is not a neighbour
_PROVEN_PDR = 0.7  # for a link that has carried a probe, and of which nothing else is known
_DOUBT_S, _LONGEST_DOUBT_S = 600, 86_400

log = EventLog(__name__)


class Count(NamedTuple):
    heard: int
    sent: int

    def bounds(self) -> tuple[float, float]:
        """The Wilson score interval of the delivery ratio."""
        ratio, spread = self.heard / self.sent, _SIGMAS**2 / self.sent
        radius = math.sqrt(spread * (ratio * (1 - ratio) + spread / 4))
        middle = ratio + spread / 2
        return (middle - radius) / (1 + spread), (middle + radius) / (1 + spread)


class LinkReport(NamedTuple):
    """One radio's beacon counts, by the sender's node id."""

    counts: Mapping[str, Count]
    rounds: int
    is_final: bool  # its own survey is over, and so are those that it hears


class Estimates:
    def __init__(self, clock: Clock, known: Learned) -> None:
        self._clock = clock
        self.start_over(known)

    def start_over(self, known: Learned) -> None:
        """Forget all but these links."""
        self.has_news = False
        self._learned = known
        self._heard: defaultdict[str, dict[str, float]] = defaultdict(dict)  # by listener, sender
        for (sender, listener), pdr in known.pdr.items():
            self._heard[listener][sender] = pdr
        self._rough: set[Pair] = set(known.rough)
        self._listeners, self._speakers = set(known.listeners), set(known.speakers)
        self._finished = set(known.listeners)  # those whose first survey is in
        self._doubted_until = dict.fromkeys(known.doubted, self._clock.time() + _DOUBT_S)
        self._doubts: dict[Pair, int] = {}

    def learned(self) -> Learned:
        if self.has_news:
            self.has_news = False
            ratios = {
                (sender, listener): pdr
                for listener, senders in self._heard.items()
                for sender, pdr in senders.items()
            }
            self._learned = Learned(
                ratios,
                frozenset(self._listeners),
                frozenset(self._speakers),
                frozenset(self._rough),
                frozenset(self._doubted_until),
            )
        return self._learned

    def was_heard(self, node: str) -> bool:
        """Whether the node is known to send beacons."""
        return node in self._speakers

    def has_reported(self, node: str) -> bool:
        """Whether the node has sent a link report with enough beacons to judge by."""
        return node in self._listeners

    def take(
        self,
        listener: str,
        hearing: LinkReport,
        believed: Mapping[str, float],
        colliding: float,
        absent: Set[str],
        asleep: Set[str] = frozenset(),
        *,
        replace: bool = False,
    ) -> None:
        """Update the ratios of the links into `listener` from its report.

        `believed` is the model's ratio for each sender, and `colliding` the share of beacons that
        the site's traffic may have spoiled. The `absent` are offline, and keep their ratios for
        when they return. The `asleep` have sent too few beacons lately to say anything. With
        `replace`, the counts replace a ratio even if they are close to it.
        """
        held, counts = self._heard[listener], hearing.counts
        typical = statistics.median([count.sent for count in counts.values()] or [hearing.rounds])
        if typical < _ROUNDS_TO_KNOW:
            return
        if listener not in self._listeners or not self._speakers >= counts.keys():
            self._listeners.add(listener)
            self._speakers.update(counts, [listener])
            self.has_news = True
        for sender in (counts.keys() | held.keys()) - asleep:
            count, pair = counts.get(sender, Count(0, hearing.rounds)), (sender, listener)
            if sender not in held:
                # Once its survey is in, a stray beacon must not pass for a new rival on the air.
                is_open = listener not in self._finished
                self._set(pair, believed.get(sender, 0) if is_open else 0, is_rough=is_open)
            is_rough, is_enough = pair in self._rough, count.sent >= ENOUGH or hearing.is_final
            is_away = sender in absent and not is_rough and count.heard < held[sender] * count.sent
            if not count.sent or is_away or sender not in self._speakers:
                continue
            arriving, (low, high) = 1 - colliding, count.bounds()
            is_plausible = low - _LEAST_CHANGE <= held[sender] <= high / arriving + _LEAST_CHANGE
            if not is_plausible or (is_enough and (is_rough or replace)):
                ratio = count.heard / count.sent
                nearest = min(max(held[sender], ratio), ratio / arriving)
                self._set(pair, round(nearest, 2), is_rough=not is_enough)
        if hearing.is_final:
            self._finished.add(listener)

    def assume_usable(self, node: str, parent: str, up: float = 0, down: float = 0) -> None:
        """Give a link that has carried frames a ratio in each direction that has none."""
        for sender, listener, believed in (node, parent, up), (parent, node, down):
            if not self._heard[listener].get(sender):
                self._set((sender, listener), believed or _PROVEN_PDR, is_rough=True)

    def doubt(self, node: str, parent: str) -> None:
        """Mark a link on which traffic fails as weak. Beacons would take minutes to show it."""
        pair = (node, parent)
        if pair not in self._doubted_until:
            times = self._doubts[pair] = self._doubts.get(pair, 0) + 1
            hold_s = min(_DOUBT_S * 2 ** min(times - 1, 10), _LONGEST_DOUBT_S)
            self._doubted_until[pair], self.has_news = self._clock.time() + hold_s, True
            log.warning("link.doubted", node=node, parent=parent, hold_s=hold_s)

    def trust(self, node: str, parent: str) -> None:
        if self._doubted_until.pop((node, parent), None) is not None:
            self.has_news = True
            log.info("link.trusted", node=node, parent=parent)

    def is_doubted(self, node: str, parent: str) -> bool:
        return (node, parent) in self._doubted_until

    def expire_doubts(self) -> None:
        for pair in [pair for pair, end in self._doubted_until.items() if end < self._clock.time()]:
            self.trust(*pair)

    def forget_doubts(self) -> None:
        """Trust all links again. A survey's crowding raises doubts, and its counts are fresh."""
        for pair in list(self._doubted_until):
            self.trust(*pair)
        self._doubts.clear()

    def _set(self, pair: Pair, pdr: float, is_rough: bool) -> None:
        sender, listener = pair
        old = self._heard[listener].get(sender)
        self.has_news |= pdr != (old or 0) or is_rough != (pair in self._rough)
        self._heard[listener][sender] = pdr
        (self._rough.add if is_rough else self._rough.discard)(pair)
