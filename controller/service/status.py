"""The controller's state, as clients see it."""

from controller.service import data
from controller.service.controller import Controller
from controller.service.fleet import Member
from controller.service.records import LeaseRecord
from controller.views import LeaseView, NodeView, Status
from node_agent.protocol.messages import Guard

FINAL_LEASES_SHOWN = 20


def status(controller: Controller, strategy: str) -> Status:
    controller.books.advance()
    records = [*controller.store.latest_final(FINAL_LEASES_SHOWN), *controller.books.leases]
    return Status(
        site=controller.books.ledger.network.site.name,
        strategy=strategy,
        broker_connected=controller.connected,
        nodes=[_node_view(controller, member) for member in controller.fleet.members.values()],
        applications=[lease_view(controller, record) for record in records],
    )


def lease_view(controller: Controller, record: LeaseRecord) -> LeaseView:
    left_s = record.end_s - controller.clock.now_s() if record.state.holds_resources else 0
    return LeaseView(
        id=record.id,
        state=record.state,
        points=list(record.request.points),
        hosts=list(record.hosts),
        remaining_s=round(max(left_s, 0), 1),
        reason=record.reason,
        data=data.totals(controller.store.database, record),
    )


def _node_view(controller: Controller, member: Member) -> NodeView:
    ledger, network = controller.books.ledger, controller.books.ledger.network
    number, report = network.index[member.id], member.report
    node = network.nodes[number]
    running = [record.id for record in map(controller.books.owner_of, member.running) if record]
    return NodeView(
        id=member.id,
        online=member.online,
        awake=bool(member.online and report and report.awake),
        sink=node.sink,
        parent=network.ids[network.parent[number]] if network.hops[number] > 0 else None,
        hops=int(network.hops[number]) if network.reachable[number] else None,
        battery_j=report.battery_j if report else None,
        ledger_j=round(ledger.energy_j(number), 1) if node.on_battery else None,
        capacity_j=node.battery_j if node.on_battery else None,
        cpu_percent=report.cpu_percent if report else None,
        memory_kb=report.memory_kb if report else None,
        running=list(dict.fromkeys(running)) if member.online else [],
        guards=[str(guard.name).lower() for guard in Guard if report and report.guards & guard],
    )
