"""Decides whose turn it is, and gives the dispatcher each job's next command.

A node gets one only when its leases need none. Nodes on IP go side by side. On the radio they take
turns, and each message is followed by a pause that keeps upkeep to its share of the airtime. One
radio node at a time restarts on an update, so that none is cut off by its relay while on trial.
"""

import math
from collections.abc import Callable, Container
from dataclasses import replace

from controller.events import EventLog
from controller.model.mesh import hops_to
from controller.model.radio_link import DATA_BYTES, usable_bps
from controller.model.times import format_duration
from controller.service.leases.bookings import Bookings
from controller.service.nodes.fleet import Fleet, Member
from controller.service.nodes.holds import Holds
from controller.service.upkeep.jobs import Job, Jobs
from controller.service.upkeep.steps import Exchange
from node_agent.clock import Clock
from node_agent.protocol import binary_codec, compat
from node_agent.protocol.capabilities import Capability
from node_agent.protocol.limits import UPDATE_STARTS, update_trial_s
from node_agent.protocol.messages import Ack, Action, Code, Stage, Upkeep

# Of a link's budget: at most what leases leave, but a full site must still be kept up.
MOST_SHARE, LEAST_SHARE = 0.5, 0.05
_KEPT_UP = 6  # of the radio nodes that wait for their turn; the others sleep on
_UNROUTED_HOPS = 4
_INSTALLING = Action.INSTALL, Stage.READY
_START_S = 60  # allowed for each start, beyond its trial
_ORDER = ("log", "check", "reboot", "update")

log = EventLog(__name__)


class Scheduler:
    def __init__(
        self,
        jobs: Jobs,
        bookings: Bookings,
        fleet: Fleet,
        holds: Holds,
        clock: Clock,
        commanded: Container[str],
        channel_choice: Callable[[], str],
    ) -> None:
        """`commanded` holds the nodes that have a command open.

        `channel_choice` says how far the mesh is with choosing its channel, if it is doing so.
        """
        self.jobs = jobs
        self._bookings, self._fleet, self._clock = bookings, fleet, clock
        self._holds, self._commanded, self._channel_choice = holds, commanded, channel_choice
        self._exchanges: dict[int, Exchange] = {}  # by job
        self._sent: dict[str, Job] = {}  # by node: whose command is open
        self._restarting_until: dict[Job, float] = {}
        self._turn = ""  # on the radio
        self._air_free_at = self._answer_due_at = 0.0

    def review(self) -> list[str]:
        """End the jobs that need no answer for it. Returns the nodes that have a step due."""
        for job in self._open():
            self._review(job, self._fleet.members[job.node])
        jobs, now = self._open(), self._clock.time()
        ids = {job.id for job in jobs}
        self._exchanges = {key: each for key, each in self._exchanges.items() if key in ids}
        self._restarting_until = {
            job: at for job, at in self._restarting_until.items() if job.id in ids and at > now
        }
        due = [job.node for job in jobs if job.node not in self._commanded and self._is_due(job)]
        is_awaited = self._turn in self._commanded and now < self._answer_due_at
        if not is_awaited:
            self._turn = next(filter(self._is_radio, due), "") if now >= self._air_free_at else ""
        return [node for node in due if node == self._turn or not self._is_radio(node)]

    def needed_up(self) -> set[str]:
        """The nodes that must not go down, with the relays of one that is away for a restart."""
        up = [job.node for job in self._open() if self._fleet.members[job.node].is_up]
        parents = self._bookings.ledger.network.radio_parents
        return {
            *(node for node in up if not self._is_radio(node)),
            *[node for node in up if self._is_radio(node)][:_KEPT_UP],
            *(hop for job in self._restarting_until for hop in hops_to(parents, job.node)),
        }

    def next_command(self, member: Member) -> Upkeep | Code | None:
        """The caller must send it."""
        if member.id not in self.jobs.open:
            return None
        now, is_radio = self._clock.time(), self._is_radio(member.id)
        if is_radio and (member.id != self._turn or now < self._air_free_at):
            return None
        of_node = sorted(self.jobs.open[member.id].values(), key=self._priority)
        if (job := next(filter(self._is_due, of_node), None)) is None:
            return None
        exchange = self._exchange(job)
        command = exchange.next_command(job, self.jobs.payloads)
        if job.kind == "reboot" and not job.boot:  # stored first, or a restart might order another
            self.jobs.save([job := replace(job, boot=member.boot, kernel=member.kernel)])
        if job.kind == "reboot" or (exchange.stage in (Stage.READY, Stage.ON_TRIAL)):
            self._note_restart(job, member)
        if isinstance(command, Upkeep) and (command.action, exchange.stage) == _INSTALLING:
            log.info("upkeep.installing", node=job.node, job=job.kind, by=job.by)
        if is_radio:
            self._air_free_at = now + self._pause_s(member.id, command)
            self._answer_due_at = now + member.period_s
        self._sent[member.id] = job
        return command

    def acknowledged(self, member: Member, command: Upkeep | Code, ack: Ack) -> None:
        if self._is_radio(member.id):
            self._air_free_at += self._pause_s(member.id, ack)
        job = self._sent.pop(member.id)
        if self.jobs.open.get(member.id, {}).get(job.kind) is not job:  # cancelled meanwhile
            return
        exchange = self._exchange(job)
        if ending := exchange.take(job, member, command, ack, self._clock.time()):
            self.jobs.end(job, *ending)
        elif exchange.stage == Stage.NEEDS_PAYLOAD:
            self._restarting_until.pop(job, None)

    def describe(self, job: Job) -> str:
        """What an open job is doing, or waits for."""
        member, exchange = self._fleet.members[job.node], self._exchanges.get(job.id)
        if not member.is_up and job.kind == "update" and job in self._restarting_until:
            return f"the node is not heard since it restarted; {self.going_back(job)}"
        if not member.is_up:
            return (
                "waits for the node's check-in" if member.online else "waits: the node is offline"
            )
        if self._awaits_channel(job):
            return f"waits: {self._channel_choice()}"
        if exchange and exchange.stage == Stage.NEEDS_PAYLOAD:
            size = len(self.jobs.payloads[exchange.payload])
            return f"has sent {exchange.received:,} of {size:,} bytes"
        if job.kind == "update" and job in self._restarting_until:
            return "on trial" if exchange and exchange.stage == Stage.ON_TRIAL else "installing"
        is_begun = exchange and exchange.stage not in (None, Stage.READY)
        return "under way" if is_begun else "waits for its turn"

    def going_back(self, job: Job) -> str:
        """When the node leaves an update that is never confirmed. Empty if it has not begun one."""
        if job.kind != "update" or job not in self._restarting_until:
            return ""
        trials_s = UPDATE_STARTS * update_trial_s(self._fleet.members[job.node].period_s)
        return f"it goes back by itself {format_duration(trials_s)} after the update began"

    def _review(self, job: Job, member: Member) -> None:
        if job.node in self._holds.removed:
            self.jobs.end(job, "failed", "the node has been taken out of the site file")
        elif not member.is_up:
            return
        elif job.boot and job.boot != member.boot:
            if job.kernel and job.kernel == member.kernel:
                self.jobs.end(job, "failed", "its agent has restarted, but the board has not")
            else:
                self.jobs.end(job, "done")
        elif not member.can(Capability.UPKEEP):
            self.jobs.end(job, "failed", compat.no_upkeep(on_radio=self._is_radio(job.node)))

    def _open(self) -> list[Job]:
        jobs = (job for of_node in self.jobs.open.values() for job in of_node.values())
        return sorted(jobs, key=self._priority)

    def _priority(self, job: Job) -> tuple[bool, int, int]:
        is_urgent = job.kind == "update" and job in self._restarting_until
        return not is_urgent, _ORDER.index(job.kind), job.id

    def _is_due(self, job: Job) -> bool:
        member = self._fleet.members[job.node]
        if not (member.is_up and member.can(Capability.UPKEEP)) or job.boot not in (0, member.boot):
            return False
        exchange = self._exchange(job)
        if self._awaits_channel(job):
            return False
        if exchange.stage == Stage.READY and self._is_radio(job.node):
            others = (each.node for each in self._restarting_until if each != job)
            return not any(map(self._is_radio, others))
        return exchange.due_at <= self._clock.time()

    def _awaits_channel(self, job: Job) -> bool:
        """A node that restarted now would miss the move. One on trial must still be confirmed."""
        is_begun = job in self._restarting_until
        return self._is_radio(job.node) and not is_begun and bool(self._channel_choice())

    def _exchange(self, job: Job) -> Exchange:
        boot = self._fleet.members[job.node].boot
        if job.id not in self._exchanges or self._exchanges[job.id].boot != boot:
            self._exchanges[job.id] = Exchange(boot)
        return self._exchanges[job.id]

    def _note_restart(self, job: Job, member: Member) -> None:
        longest_s = UPDATE_STARTS * (update_trial_s(member.period_s) + _START_S)
        self._restarting_until[job] = self._clock.time() + longest_s

    def _pause_s(self, node: str, message: Upkeep | Code | Ack) -> float:
        """How long the busiest link of its route takes to carry a message, at upkeep's share."""
        ledger, network = self._bookings.ledger, self._bookings.ledger.network
        route = network.routes[number := network.index[node]]
        bits = 8 * DATA_BYTES * math.ceil(len(binary_codec.encode(message)) / DATA_BYTES)
        shares = ledger.free_airtime.clip(LEAST_SHARE, MOST_SHARE)
        if route.links.size:
            return bits * float((route.airtime_per_bps / shares[route.links]).max())
        # The ledger has no route for a node that is out of service, so assume a costly one.
        link_bps = usable_bps(network.module, network.nodes[number].uart_baud)
        per_bps = max(_UNROUTED_HOPS / link_bps, network.airtime.peaks.max())
        return bits * float(per_bps / shares.min())

    def _is_radio(self, node: str) -> bool:
        network = self._bookings.ledger.network
        return bool(network.on_radio[network.index[node]])
