"""The operator's calls that order, list and cancel jobs of upkeep."""

from datetime import UTC, datetime

from controller.errors import InputError
from controller.service.controller import Controller
from controller.service.leases.tenants import THE_OPERATOR, Caller
from controller.service.upkeep.jobs import Job
from controller.upkeep_views import JobView, NewJobs


def order(controller: Controller, new: NewJobs, caller: Caller = THE_OPERATOR) -> list[JobView]:
    with controller.step(caller):
        nodes = [*dict.fromkeys(controller.holds.member(name).id for name in new.nodes)]
        for node in nodes:
            if new.update and node not in new.update.manifests:
                raise InputError(f"the update has nothing for {node}; repeat `vsn deploy update`")
        jobs = controller.upkeep.jobs.order(new.kind, nodes, caller.by, new.update)
    return [_view(controller, job) for job in jobs]


def cancel(controller: Controller, name: str, caller: Caller = THE_OPERATOR) -> list[JobView]:
    def reason(job: Job) -> str:
        back = controller.upkeep.going_back(job)
        return "the operator cancelled it" + (back and f"; {back}, or sooner with another update")

    jobs = controller.upkeep.jobs
    with controller.step(caller):
        of_node = jobs.open.get(controller.holds.member(name).id, {}).values()
        ended = [jobs.end(job, "cancelled", reason(job)) for job in of_node]
    return [_view(controller, job) for job in ended]


def read(controller: Controller, name: str | None = None) -> list[JobView]:
    """Each node's latest job of each kind. Those of one node come with their output."""
    jobs = controller.upkeep.jobs.all()
    if name is None:
        return [_view(controller, job) for job in jobs]
    node = controller.holds.member(name).id
    return [_view(controller, job, job.output) for job in jobs if job.node == node]


def _view(controller: Controller, job: Job, output: str = "") -> JobView:
    return JobView(
        id=job.id,
        node=job.node,
        kind=job.kind,
        by=job.by,
        state=job.state,
        reason=controller.upkeep.describe(job) if job.state == "open" else job.reason,
        ordered_at=datetime.fromtimestamp(job.ordered_at, UTC),
        ended_at=None if job.ended_at is None else datetime.fromtimestamp(job.ended_at, UTC),
        output=output,
    )
