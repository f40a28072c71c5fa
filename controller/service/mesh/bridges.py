"""Tracks each bridge's last state report, and whether it and its radio module are still there."""

import math
from collections.abc import Set

from controller.events import EventLog
from node_agent.clock import Clock
from node_agent.protocol.bridging import STATE_EVERY_S, BridgeState

_SILENCE_S = 3.5 * STATE_EVERY_S  # also for a module, which takes some seconds to set up

log = EventLog(__name__)


class Bridges:
    def __init__(self, clock: Clock) -> None:
        self.states: dict[str, BridgeState] = {}  # by sink
        self.faults: dict[str, str] = {}
        self.back_at: dict[str, float] = {}  # when each last began to work
        self._clock = clock
        self._heard_at: dict[str, float] = {}
        self._healthy_at: dict[str, float] = {}
        self._reviewed_at = -math.inf

    def working(self) -> list[str]:
        return [sink for sink in self._heard() if self.states[sink].has_module]

    def module(self) -> str:
        """The kind of radio module at the sinks: the slower kind, if they differ."""
        return "xbee" if all(state.module == "xbee" for state in self.states.values()) else "slip"

    def take(self, sink: str, state: BridgeState) -> None:
        if sink not in self.working() or not state.has_module:
            self.back_at[sink] = self._clock.time()
        if state.has_module or sink not in self._heard():
            self._healthy_at[sink] = self._clock.time()
        self.states[sink], self._heard_at[sink] = state, self._clock.time()
        if state.has_module and sink in self.faults:
            del self.faults[sink]
            log.info("bridge.restored", node=sink)

    def keep(self, sinks: Set[str]) -> None:
        self.states = {sink: state for sink, state in self.states.items() if sink in sinks}
        self.faults = {sink: fault for sink, fault in self.faults.items() if sink in sinks}

    def review(self) -> None:
        now = self._clock.time()
        if now - self._reviewed_at > STATE_EVERY_S:  # we were not listening
            self._healthy_at = dict.fromkeys(self._healthy_at, now)
        self._reviewed_at = now
        for sink in self.states:
            if now - self._healthy_at[sink] <= _SILENCE_S:
                continue
            cause = "finds no radio module" if sink in self._heard() else "is not heard"
            if self.faults.get(sink) != (fault := f"the bridge at {sink} {cause}"):
                self.faults[sink] = fault
                log.warning("bridge.lost", node=sink, reason=fault)

    def _heard(self) -> list[str]:
        since = self._clock.time() - _SILENCE_S
        return [sink for sink in self.states if self._heard_at[sink] > since]
