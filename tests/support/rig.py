"""The real controller and real agents, joined in memory on virtual time."""

import asyncio
from random import Random

from controller.bridge.bridge import Bridge
from controller.bridge.layout import Layout
from controller.service.clerk import Clerk
from controller.service.controller import Controller
from controller.service.state import data
from controller.service.state.database import Database
from controller.service.state.journal import Journal
from controller.service.state.records import OPERATOR
from controller.service.state.site_clock import Moment, SiteClock
from controller.service.state.store import Store
from controller.service.status import status
from controller.strategies.catalog import make_strategy
from controller.testbed.nodes import data_sheet
from controller.testbed.radio import EmulatedRadios
from firmware_stubs.board import Field
from firmware_stubs.node import SimulatedNode
from node_agent.agent import CHUNK_BYTES, HEARTBEAT_S
from node_agent.paced_clock import PacedClock, VirtualClock
from node_agent.protocol import json_codec
from node_agent.protocol.messages import Upward
from node_agent.radio import conversation
from tests.support.counting import CountingRunner

LATENCY_S = 0.01


class Wire:
    """One node's link. Messages cross it encoded."""

    def __init__(self, rig, node):
        self.rig, self.node, self.agent = rig, node, None

    def open(self, agent):
        self.agent = agent
        agent.connected()

    def close(self):
        self.agent = None

    def send(self, message):
        self.rig.carry(self.node, message, lambda arrived: self.rig.deliver(self.node, arrived))

    def to_agent(self, message):
        if self.agent:
            self.agent.receive(message)


class Rig:
    def __init__(self, site, state, events, strategy="greedy", seed=0, radio="xbee"):
        self.site, self.state, self.events = site, state, events
        self.strategy = make_strategy(strategy)
        self.random = Random(seed)
        self.clock = VirtualClock()
        self.wall_offset_s = 1.8e9
        self.gateway_boot = "first"
        self.transcript = []  # (node, message), as sent
        self.cut = set()
        self.has_broker = True
        # Gives the delay of each copy of a message that arrives.
        self.delays = lambda node, message: [LATENCY_S]
        self.after_message = lambda: None
        self.controller = self.database = None
        field = Field(self.clock, site.radio.path_loss_exponent)
        self.runners = {
            node.id: CountingRunner(state.parent / f"cache-{node.id}", self.clock)
            for node in site.nodes
        }
        self.radios, self.bridges = None, {}
        if any(node.on_radio for node in site.nodes):
            self.radios = EmulatedRadios(Layout(site), radio, self.clock, self.random)
            for sink in self.radios.layout.sinks:
                self.start_bridge(sink)
        self.nodes = {node.id: self._node(field, node) for node in site.nodes}
        self.start_controller()
        for node in self.nodes.values():
            node.power_on()
        self.run(3 * self.radios.layout.heartbeat_s if self.radios else 1)

    def _node(self, field, node):
        link, heartbeat_s, chunk_bytes = Wire(self, node.id), HEARTBEAT_S, CHUNK_BYTES
        if node.on_radio:
            link, heartbeat_s = self.radios.link(node.id), self.radios.layout.heartbeat_s
            chunk_bytes = conversation.CHUNK_BYTES
        runner = self.runners[node.id]
        return SimulatedNode(
            field, data_sheet(node), link, self.clock, heartbeat_s, self.random, runner, chunk_bytes
        )

    def start_bridge(self, sink):
        def publish(node, message):
            self.carry(node, message, lambda arrived: self._broadcast(node, arrived))

        if sink in self.bridges:
            self.bridges[sink].close()
        radios = self.radios
        self.bridges[sink] = Bridge(
            radios.layout, sink, radios.secret, self.clock, radios.driver(sink), publish
        )

    def _broadcast(self, node, message):
        """As the broker would, for a node on the radio."""
        if self.controller and isinstance(message, Upward):
            self.controller.receive(node, message)
        for bridge in self.bridges.values():
            bridge.overhear(node, message)

    def start_controller(self, connected=True):
        def moment():
            return Moment(
                self.gateway_boot, self.clock.time(), self.clock.time() + self.wall_offset_s
            )

        def send(node, message):
            if self.radios and node in self.radios.layout.parents:
                self.carry(node, message, lambda arrived: self._broadcast(node, arrived))
            elif node in self.nodes:
                self.carry(node, message, self.nodes[node].link.to_agent)

        self.database = Database(self.state)
        clock = SiteClock(PacedClock(self.clock), moment)
        journal = Journal(self.database, lambda: moment().wall_s)
        self.controller = Controller(
            self.site, Store(self.database), journal, clock, send, self.random
        )
        self.controller.set_connected(connected)

    def stop_controller(self):
        """As a kill would: nothing more is saved."""
        if self.controller:
            self.controller.close()
        self.database.close()
        self.controller = None

    def restart_controller(self, after_s=0):
        self.stop_controller()
        self.run(after_s)
        self.start_controller()
        self.run(1)

    def set_broker(self, is_up):
        self.has_broker = is_up
        if self.controller:
            self.controller.set_connected(is_up)

    def deliver(self, node, message):
        """To whichever end it is for."""
        if not isinstance(message, Upward):
            self.nodes[node].link.to_agent(message)
        elif self.controller:
            self.controller.receive(node, message)

    def carry(self, node, message, deliver):
        self.transcript.append((node, message))
        payload = json_codec.encode(message)

        def arrive():
            if self.has_broker and node not in self.cut:
                deliver(json_codec.decode(payload))
                self.after_message()

        for delay_s in self.delays(node, message):
            self.clock.call_later(delay_s, arrive)

    def run(self, seconds):
        self.clock.advance(seconds)

    def submit(self, request, settle_s=1, tenant=OPERATOR, queue_s=0):
        return self._ask(lambda clerk: clerk.submit(request, tenant, queue_s), settle_s)

    def plan(self, request, tenant=OPERATOR):
        return self._ask(lambda clerk: clerk.plan(request, tenant), 0)

    def extend(self, name, extra_s, settle_s=1, tenant=OPERATOR):
        return self._ask(lambda clerk: clerk.extend(name, extra_s, tenant), settle_s)

    def retry_queue(self):
        """What the service does a few times a second."""
        self._ask(lambda clerk: clerk._retry_queue(), 1)

    def _ask(self, call, settle_s):
        async def is_ready():
            assert self.controller.ready

        outcome = asyncio.run(call(Clerk(self.controller, self.strategy, is_ready)))
        self.run(settle_s)
        return outcome

    def lease(self, name):
        return self.controller.desk.lease(name)

    def status(self):
        return status(self.controller, self.strategy.name)

    def running(self):
        """What the agents themselves run: node to sorted (request, point) pairs."""
        found = {
            name: sorted(
                (t.spec.request, t.spec.point) for t in node.agent.tasks.values() if t.is_running
            )
            for name, node in self.nodes.items()
            if node.agent
        }
        return {name: points for name, points in found.items() if points}

    def sent(self, kind):
        return [(node, message) for node, message in self.transcript if isinstance(message, kind)]

    def logged(self, event):
        return [entry for entry in self.events if entry["event"] == event]

    def page(self, name, after=0):
        return data.page(self.database, self.lease(name), after)

    def sample_numbers(self, name, point=0):
        query = "SELECT number FROM samples WHERE task = ? ORDER BY cursor"
        return [n for (n,) in self.database.query(query, [self.lease(name).tasks[point]])]
