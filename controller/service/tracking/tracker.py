"""What a change in a node's report means for the leases that it serves."""

from controller.service.leases.bookings import Bookings
from controller.service.nodes.fleet import Fleet, Member, News
from controller.service.tracking.continuity import Continuity
from controller.service.tracking.lease_states import LeaseStates
from node_agent.protocol.messages import Heartbeat


class Tracker:
    def __init__(
        self, bookings: Bookings, fleet: Fleet, lease_states: LeaseStates, continuity: Continuity
    ) -> None:
        self._bookings, self._fleet = bookings, fleet
        self._lease_states, self._continuity = lease_states, continuity

    def hear(self, member: Member, report: Heartbeat) -> News | None:
        """None if nothing has to be looked at again."""
        before = member.report
        if (news := self._fleet.hear(member, report)) is None:
            return None
        same_duties = before and (before.awake, before.route) == (report.awake, report.route)
        if same_duties and not (news.tasks or news.returned or news.rebooted):
            return None
        self._bookings.advance()
        if news.rebooted:
            self._continuity.hear_boot(member, before)
        if before is not None and news.rebooted:
            self._charge_reboot(member, before)
        for task in news.vanished:
            self._lease_states.task_vanished(member, task)
        for task in sorted(news.tasks):
            if record := self._bookings.leases.by_task.get(task):
                point = task - record.first_task
                if record.hosts[point] == member.id and task in member.running:
                    record.ran.add(point)
                    record.handovers.pop(point, None)
                    record.partings.pop(point, None)
                self._lease_states.review(record)
        return news

    def _charge_reboot(self, member: Member, before: Heartbeat) -> None:
        """It has to wake again and fetch its points again, which no decision paid for."""
        ledger = self._bookings.ledger
        network, node = ledger.network, ledger.network.index[member.id]
        records = [self._bookings.leases.by_task.get(task) for task in before.running]
        lost = [record for record in records if record and record.state.holds_resources]
        for record in lost:
            self._bookings.interrupt(record)
        if before.awake and ledger.is_awake(node):
            ledger.residual_j[node] -= (
                network.wake_j[node] + len(lost) * network.code_transfer_j[node]
            )
