"""The controller's state as one caller may see it: a tenant sees no other tenant's leases."""

from collections.abc import Iterator

from controller import views
from controller.admission.explain import waits_for
from controller.model import forecast
from controller.model.idle_life import some_names
from controller.model.links import measured
from controller.model.times import format_duration
from controller.service.controller import Controller
from controller.service.energy.slope import Estimate
from controller.service.leases import announce, dates
from controller.service.leases.lifecycle import State
from controller.service.leases.records import OPERATOR, LeaseRecord
from controller.service.nodes.fleet import Member
from controller.service.nodes.holds import Gap
from controller.service.nodes.last_known import last_seen
from controller.service.nodes.presence import Asleep
from controller.service.output import pages
from controller.service.output.totals import Totals
from node_agent.protocol.messages import SandboxFeature

FINAL_LEASES_SHOWN = 20
_SHIFTED_S = 60


def status(
    controller: Controller, strategy: str, caller: str = OPERATOR, *, packages: bool = False
) -> views.Status:
    """The nodes' `packages` are long lists, and come only on request."""
    controller.keep_time()
    tenant = None if caller == OPERATOR else caller
    records = controller.store.latest_final(FINAL_LEASES_SHOWN, tenant)
    records += (each for each in controller.bookings.leases if tenant in (None, each.tenant))
    totals, node_views = Totals(controller.database, records), nodes(controller, caller)
    for view in node_views if packages else ():
        _add_packages(controller, view)
    choice = controller.mesh.choice
    return views.Status(
        site=controller.bookings.ledger.network.site.name,
        strategy=strategy,
        caller=caller,
        broker_connected=controller.connected,
        surveying=controller.mesh.is_surveying,
        channel=choice.channel if controller.bookings.ledger.network.on_radio.any() else None,
        channel_choice=choice.describe(),
        bridge_faults=controller.mesh.faults(),
        site_fault=controller.site_fault if tenant is None else "",
        disk=controller.disk.view(),
        season=dates.season(controller.bookings.ledger, controller.clock),
        nodes=node_views,
        applications=[lease_view(controller, record, totals) for record in records],
    )


def nodes(controller: Controller, caller: str = OPERATOR) -> list[views.NodeView]:
    members, removed = controller.fleet.members, controller.holds.removed
    ids = controller.bookings.ledger.network.ids
    return [node_view(controller, members[name], caller) for name in ids if name not in removed]


def faults(controller: Controller) -> list[str]:
    """What keeps it from serving."""
    causes = ["" if controller.connected else "the broker is unavailable", controller.disk.fault]
    return [cause for cause in causes if cause]


def lease(controller: Controller, name: str, caller: str) -> views.LeaseView:
    controller.keep_time()
    return lease_view(controller, controller.bookings.lease(name, caller))


def lease_view(
    controller: Controller, record: LeaseRecord, totals: Totals | None = None
) -> views.LeaseView:
    ledger, clock = controller.bookings.ledger, controller.clock
    totals = totals or Totals(controller.database, [record])
    start_s = record.plan[0].start_s if record.state.is_pending and record.plan else None
    left_s = 0 if record.state.is_final else record.end_s - (start_s or clock.now_s())
    if record.state is State.WAITING:
        left_s = (record.gives_up_s or 0) - clock.now_s()
    asked, is_reserved = record.request.points, record.state.is_reservation
    gaps = list(controller.holds.gaps(record))
    ends_s = [ledger.leases[name].end_s for name in ledger.runs_of(record.id)]
    points, error_at = totals.points(record), totals.error_at(record)
    return views.LeaseView(
        id=record.id,
        tenant=record.tenant,
        state=record.state.public,
        points=[ledger.network.place_of(point) for point in asked],
        hosts=ledger.first_host_ids(record.id) if is_reserved else list(record.hosts),
        duration_s=record.duration_s,
        remaining_s=round(max(left_s, 0), 1),
        reason="; ".join(_reasons(controller, record, gaps)),
        data=totals.of(record),
        revision=record.revision,
        last_sample_at=[None if at is None else pages.date(at) for at, _ in points],
        last_sample_age_s=[None if at is None else _age_s(controller, at) for at, _ in points],
        done=[point for point, (_, is_done) in enumerate(points) if is_done],
        left_out=sorted(record.left_out),
        last_error_age_s=None if error_at is None else _age_s(controller, error_at),
        named=[point if isinstance(point, str) else None for point in asked],
        reserved=is_reserved,
        starts_at=None if start_s is None else clock.date(start_s),
        starts_in_s=None if start_s is None else round(max(start_s - clock.now_s(), 0), 1),
        ends_in_s=round(max(ends_s) - clock.now_s(), 1) if ends_s else None,
        run=record.run + 1,
        times=record.request.times,
        handovers=dates.handovers(ledger, record.id, clock),
        at_risk="" if record.state.is_final else controller.timetable.at_risk.get(record.id, ""),
        keep_alive_s=record.keep_alive_s,
        unreadable=[gap.point for gap in gaps if gap.is_sensor],
        crashing=[gap.point for gap in gaps if not gap.is_sensor],
        rolled_back=record.rolled_back,
    )


def _reasons(controller: Controller, record: LeaseRecord, gaps: list[Gap]) -> Iterator[str]:
    if record.reason:
        yield record.reason
    if (risk := controller.timetable.at_risk.get(record.id)) and not record.state.is_final:
        yield f"at risk: {risk}"
    if record.state is State.RESERVED and (asked := record.request.start):
        shift_s = (controller.clock.date(record.plan[0].start_s) - asked).total_seconds()
        if abs(shift_s) > _SHIFTED_S and controller.clock.speed == 1:
            yield (
                f"the controller's clock has jumped {'on' if shift_s > 0 else 'back'} by "
                f"{format_duration(abs(shift_s))} since it was booked; the wait is unchanged"
            )
    ledger = controller.bookings.ledger
    if record.state is State.RESERVED and (sleepers := waits_for(ledger, record.id)):
        yield f"starts at the next check-in of {some_names(sleepers)}"
    if (booked := record.booked).overdraws:
        yield f"each point draws {booked.power_w:g} W, but power_w is {record.request.power_w:g}"
    if record.left_out:
        yield f"left out for crashing: {announce.points(sorted(record.left_out))}"
    yield from _gap_reasons(record, gaps)
    if record.rolled_back:
        yield f"its last update was rolled back, since {record.rolled_back}"
    if record.state.is_active and (transfers := controller.tracker.transfers(record)):
        host, received = min(transfers, key=lambda transfer: transfer[1])
        size, _ = controller.store.program_chunk(record.request.program or "", 0, 0)
        yield f"{host} has {received:,} of the program's {size:,} bytes"


def _gap_reasons(record: LeaseRecord, gaps: list[Gap]) -> Iterator[str]:
    sensor = f"the sensor {record.request.sensor!r} cannot be read"
    for is_sensor, cause in (True, sensor), (False, "the program keeps crashing"):
        if alike := [gap for gap in gaps if gap.is_sensor == is_sensor]:
            points, hosts = [gap.point for gap in alike], sorted({gap.host for gap in alike})
            yield f"retrying {announce.points(points)}: {cause} on {some_names(hosts)}"


def _add_packages(controller: Controller, view: views.NodeView) -> None:
    packages = controller.inventories.packages_of(controller.fleet.members[view.id])
    view.packages = None if packages is None else dict(packages)


def node_view(controller: Controller, member: Member, caller: str) -> views.NodeView:
    ledger, network = controller.bookings.ledger, controller.bookings.ledger.network
    number, report = network.index[member.id], member.report
    node, hops = network.nodes[number], int(network.hops[number])
    holds, seen = controller.holds, last_seen(member, controller.clock)
    live, batteries = report if member.is_up else None, controller.batteries
    notes = [*holds.notes(member), *controller.mover.notes(member.id)]
    notes += controller.mesh.notes(member.id)
    notes += batteries.notes(node) if node.on_battery else ()

    def requests(tasks: tuple[int, ...]) -> list[str]:
        owners = map(controller.bookings.owner_of, tasks if member.online else ())
        return list({r.id: None for r in owners if r and caller in (OPERATOR, r.tenant)})

    view = views.NodeView(
        id=member.id,
        x=node.x,
        y=node.y,
        online=member.online,
        awake=bool(live and live.awake),
        drained=member.id in holds.drained,
        sink=node.sink,
        link="mqtt" if node.sink and node.link == "radio" else node.link,
        parent=network.ids[network.parent[number]] if hops > 0 else None,
        hops=hops if hops >= 0 else None,
        airtime=round(1 - ledger.free_airtime.item(number), 4) + 0.0 if hops > 0 else None,
        link_quality=network.measured_quality(number),
        battery_j=report.battery_j if report else None,
        ledger_j=round(ledger.energy_j(number), 1) if node.on_battery else None,
        capacity_j=node.battery_j if node.on_battery else None,
        cpu_percent=live.cpu_percent if live else None,
        memory_kb=live.memory_kb if live else None,
        running=requests(member.running),
        delivering=requests(report.unsent if report else ()),
        guards=[
            str(feature.name).lower()
            for feature in SandboxFeature
            if report and report.guards & feature.value
        ],
        sensors=list(node.sensors),
        tags=list(node.tags),
        sensing_range_m=node.sensing_range_m,
        last_seen=None if seen is None else pages.date(seen),
        last_seen_age_s=None if seen is None else _age_s(controller, seen),
        agent_version=member.version,
        encrypted=_is_encrypted(member) if node.on_radio else None,
        holds=list(_holds(controller, member, caller)),
        notes=[f"{member.id} {note}" for note in notes],
        life_s=batteries.life_s(member.id) if node.on_battery else None,
        misses_service=node.on_battery and forecast.misses_service(ledger, number),
        gauge_doubt=batteries.doubt(member.id) if node.on_battery else "",
    )
    if node.on_battery and (reading := batteries.last_reading(member.id)):
        at, joules = reading
        time, age_s = pages.date(at), _age_s(controller, at)
        view.last_reading = views.BatteryReading(joules=joules, time=time, age_s=age_s)
    _add_sleep(controller, member, view)
    return view


def _is_encrypted(member: Member) -> bool | None:
    return not member.is_unencrypted if member.report or member.is_unencrypted else None


def _add_sleep(controller: Controller, member: Member, view: views.NodeView) -> None:
    ledger, clock, stay_up = controller.bookings.ledger, controller.clock, controller.stay_up
    if schedule := ledger.network.schedules.get(member.id):
        view.check_in_s = schedule.period_s
    if isinstance(asleep := member.presence, Asleep):
        view.asleep_until, view.missed_check_ins = clock.date(asleep.due_s), asleep.missed
        view.asleep_for_s = round(max(asleep.due_s - ledger.now_s, 0), 1)
    elif member.is_up and (reason := stay_up.reasons.get(member.id)):
        view.stays_up = reason.text
    if until_s := stay_up.kept_until_s(member.id):
        view.kept_up_until = clock.date(until_s)


def _holds(controller: Controller, member: Member, caller: str) -> Iterator[views.HoldView]:
    clock = controller.clock
    for cause, text, ends, until, request, sensor in controller.holds.of(member):
        record = controller.bookings.leases.by_id.get(request or "")
        if request and not (record and caller in (OPERATOR, record.tenant)):
            continue
        view = views.HoldView(
            cause=cause, text=f"{member.id} {text}", ends=ends, request=request, sensor=sensor
        )
        if until is not None:
            view.remaining_s = round(until - clock.real.time(), 1)
            view.until = pages.date(clock.wall_s() + view.remaining_s)
        yield view


def _age_s(controller: Controller, at: float) -> float:
    return round(max(controller.clock.wall_s() - at, 0), 1)


def node_detail(controller: Controller, name: str, caller: str) -> views.NodeDetail:
    controller.keep_time()
    member = controller.holds.member(name)
    _add_packages(controller, view := node_view(controller, member, caller))
    ledger = controller.bookings.ledger
    number = ledger.network.index[name]
    node = ledger.network.nodes[number]
    history = controller.batteries.history(name) if node.on_battery else []
    used, (idle, asleep) = ledger.baseline.of(number), controller.batteries.draws.measured(name)
    file = ledger.baseline.by_file(node)
    return views.NodeDetail(
        **dict(view),
        free_memory_kb=round(ledger.free_memory_kb[number], 1),
        free_cpu_mips=round(ledger.free_cpu_mips[number], 2),
        residual_j=round(ledger.residual_j[number], 1) if node.on_battery else None,
        reserve_j=ledger.network.reserve_j.item(number),
        idle=_draw_view(used.idle_w, node.idle_w, idle) if node.on_battery else None,
        sleep=_draw_view(used.sleep_w, file.sleep_w, asleep) if node.on_battery else None,
        history=[(round(at_s - ledger.now_s, 1), round(joules, 1)) for at_s, joules in history],
        errors=[
            views.NodeError(time=pages.date(at), age_s=_age_s(controller, at), text=text)
            for text, at in member.errors.items()
            if caller == OPERATOR  # they may name other tenants' leases
        ],
    )


def _draw_view(used_w: float, file_w: float, found: Estimate | None) -> views.DrawView:
    view = views.DrawView(used_w=used_w, file_w=file_w)
    if found:
        view.measured_w, view.error_w = round(max(found.watts, 0), 4), round(found.error_w, 4)
    return view


def links(controller: Controller) -> views.LinkList:
    network, members = controller.bookings.ledger.network, controller.fleet.members
    learned = network.mesh.learned

    def state(src: str, dst: str) -> views.LinkState:
        if not learned.has_measured((src, dst)):
            return "file"
        if any(controller.mesh.is_radio(end) and not members[end].online for end in (src, dst)):
            return "offline"
        return "measured" if learned.doubted.isdisjoint([(src, dst), (dst, src)]) else "doubted"

    return views.LinkList(
        surveying=controller.mesh.is_surveying,
        channel=controller.mesh.choice.channel,
        links=[
            views.LinkView(src=src, dst=dst, pdr=pdr, state=state(src, dst))
            for (src, dst), pdr in measured(network.site, learned).items()
        ],
    )


def censored(controller: Controller, outcome: views.Outcome, caller: str) -> views.Outcome:
    """A tenant learns that another's point would move, but not whose."""
    for move in outcome.moves if caller != OPERATOR else ():
        record = controller.bookings.leases.by_id.get(move.request or "")
        if record is None or record.tenant != caller:
            move.request = None
    return outcome
