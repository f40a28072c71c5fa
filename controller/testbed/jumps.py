"""Time jumps on a simulated site, with the result that waiting would have had.

Messages take real time, and a jump takes none. So time jumps only from one booked change to the
next, and only while the controller and its nodes agree on everything.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from controller.service.energy.sag import WINDOW
from controller.service.leases.lifecycle import State
from controller.service.mover import GRACE_BEATS
from controller.service.nodes.fleet import Member
from controller.service.nodes.presence import Up
from controller.service.runtime import Service
from controller.testbed.nodes import SimulatedSite, eventually, link_works, reachable_nodes
from controller.testbed.sleeping import Sleepers

_PAST_S = 1e-3  # how far past a stop it jumps
_IN_FLIGHT_S = 0.2  # a node that was heard this lately may have more on its way
_POLL_S = 0.005
_LAST_STEP_S = 0.25
# Programs run on real time, and get this much of it to crash in: with output so far, and without.
_SOUND_TRIAL_S, _TRIAL_S = 1.0, 3.0


class Jumps:
    def __init__(self, service: Service, site: SimulatedSite) -> None:
        self._service, self._controller, self._site = service, service.controller, site
        self._sleepers = Sleepers(service, site)

    async def advance(self, seconds: float, patience_s: float) -> str:
        """Returns what it gave up waiting for, if anything."""
        clock, unsettled = self._controller.clock, ""
        quiet_since_s = clock.now_s()
        to_s = quiet_since_s + seconds
        while True:
            unsettled = unsettled or await self._settle(patience_s)
            if clock.now_s() >= to_s:
                return unsettled
            change_s = min(self._stops_s())
            self._sleepers.skip_check_ins(quiet_since_s, min(change_s, to_s))
            ahead_s = (stop_s for stop_s in self._sleepers.stops_s() if stop_s > clock.now_s())
            stop_s = min([change_s, *ahead_s])
            self._jump_to(min(stop_s + _PAST_S, to_s))
            if stop_s == change_s:
                quiet_since_s = change_s

    async def skip_check_in_wait(self, leases: Sequence[str], patience_s: float) -> str:
        """Advance to the first check-in that one of these leases waits for, if any does."""
        waits_s = [wait_s for name in leases if (wait_s := self._sleepers.wait_s(name))]
        return await self.advance(min(waits_s), patience_s) if waits_s else ""

    def _jump_to(self, to_s: float) -> None:
        """A node that is found idle pays for all time since the last look, so look just before."""
        clock = self._controller.clock
        if self._controller.bookings.ledger.network.schedules:
            self._jump(max(to_s - _LAST_STEP_S - clock.now_s(), 0))
            with self._controller.step():
                self._controller.sleep_orders.review()
        self._jump(max(to_s - clock.now_s(), 0))

    def _jump(self, seconds: float) -> None:
        """What counts against a node that has been offline is of real time, but passes too."""
        self._service.pace.advance(seconds)
        for member in self._controller.fleet.members.values():
            member.trusted_at -= seconds
            member.woke_at -= seconds
            for index in range(len(member.outages)):
                member.outages[index] -= seconds
        self._controller.keep_time()

    def _stops_s(self) -> Iterator[float]:
        bookings, now_s = self._controller.bookings, self._controller.clock.now_s()
        ledger = bookings.ledger
        stops_s = [record.gives_up_s or 0 for record in bookings.leases]
        stops_s += [edge_s for each in ledger.closures for edge_s in (each.from_s, each.to_s)]
        stops_s += [now_s + node.board.life_s for node in self._site.nodes.values()]
        real_s, members = self._controller.clock.real.time(), self._controller.fleet.members
        stops_s += [now_s + member.trusted_at - real_s for member in members.values()]
        stops_s += [self._controller.stay_up.kept_until_s(name) or 0 for name in members]
        yield from (stop_s for stop_s in stops_s if stop_s > ledger.now_s)
        yield ledger.next_change_s()

    async def _settle(self, patience_s: float) -> str:
        """Readings and the queue can give work, and work changes the readings."""
        for act in (self._read_batteries, self._service.requests.serve_queue, None):
            if not await eventually(lambda: not self._unsettled(), patience_s, _POLL_S):
                return self._unsettled()
            if act:
                await act()
        return ""

    def _unsettled(self) -> str:
        controller, heard = self._controller, reachable_nodes(self._site)
        members = [controller.fleet.members[name] for name in self._site.nodes]
        for member in members:
            if member.id not in heard:
                self._give_up_on(member)
        with controller.step():
            controller.fleet.mark_silent()
            self._sleepers.give_up_on_absent(heard)
            controller.recover()
            controller.queue.expire()
        with controller.step():
            self._sleepers.send_down()
        for member in members:
            if lack := self._lack(member, is_heard=member.id in heard):
                return f"{member.id} {lack}"
        for record in controller.bookings.leases:
            if record.state in (State.DEPLOYING, State.ENDING):
                return f"{record.id} is still {record.state}"
        return ""

    def _give_up_on(self, member: Member) -> None:
        """The timeouts for a silent node are of real time, but would pass in the jump."""
        now = self._controller.clock.real.time()
        if not member.online:
            member.changed_at = min(member.changed_at, now - GRACE_BEATS * member.period_s)
        elif isinstance(member.presence, Up) and now - member.alive_at > _IN_FLIGHT_S:
            member.presence.silent_at = now

    def _lack(self, member: Member, *, is_heard: bool) -> str:
        bookings, agent = self._controller.bookings, self._site.nodes[member.id].agent
        ledger, node = bookings.ledger, bookings.ledger.network.index[member.id]
        if agent and agent.sleeper.is_leaving:
            return "has not gone down"
        if not (is_heard and agent):
            return "still counts as online" if member.is_up else ""
        if not (member.is_up and member.report and member.report.boot == agent.boot):
            return "has not been heard"
        if member.id in self._controller.deliveries.pending:
            return "has not answered a command"
        booked = {bookings.leases.by_id[name].tasks[point] for name, point in ledger.hosted[node]}
        for number, task in agent.tasks.items():
            trial_s = _SOUND_TRIAL_S if task.seems_healthy else _TRIAL_S
            is_on_trial = task.spec.program and task.is_working and task.run_s < trial_s
            is_judged = task.has_failed and task.spec.retries  # its host only goes on trying
            if number in booked and (is_on_trial or task.has_failed) and not is_judged:
                return f"has only just started the program of {task.spec.request}"
        if (parent := ledger.network.radio_parents.get(member.id)) and not link_works(
            self._site, member.id, parent
        ):
            return f"is still routed through {parent}"
        if not booked.issuperset(member.running):
            return "still runs a point that has ended or moved"
        if member.report.unsent and member.id in ledger.network.schedules:
            return "stays up for output that it has yet to deliver"
        if member.report.awake != ledger.is_awake(node):
            return f"is still {'awake' if member.report.awake else 'asleep'}"
        return ""

    async def _read_batteries(self) -> None:
        """Feed the controller as many battery readings as it takes to correct its ledger."""
        for name in reachable_nodes(self._site):
            if report := (member := self._controller.fleet.members[name]).report:
                reading_j = self._site.nodes[name].board.read().battery_j
                member.report = replace(report, battery_j=reading_j)
                with self._controller.step():
                    for _ in range(WINDOW):
                        self._controller.batteries.take_reading(name, member.report)
