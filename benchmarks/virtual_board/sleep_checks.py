"""A node proves each way down, takes it on the controller's order, and then serves a lease."""

import json
import re
from collections.abc import Callable

from benchmarks.virtual_board import leases, timer
from benchmarks.virtual_board.host import require, until
from benchmarks.virtual_board.lone_node import CHECK_IN_S, NAME, LoneNode
from controller.views import NodeDetail

_FREEZE = '[sleep]\nway = "freeze"\nhold_s = 30\n'
_TIMER = '[sleep]\nway = "timer"\nhold_s = 30\ncommand = ["/usr/local/bin/arm-timer"]\n'
_PROCESS = "systemctl show -PMainPID vsn-agent"
_OTHERS = "systemctl show -PMainPID systemd-journald systemd-udevd"
_INTRUDER = """\
import time
for name in "/sys/power/state", "/sys/power/wakeup_count", "/sys/class/rtc/rtc0/wakealarm":
    try:
        open(name, "w").close()
        print("open", name, flush=True)
    except OSError:
        print("closed", name, flush=True)
time.sleep(3600)
"""


def an_unproven_node_stays_up_and_says_why(node: LoneNode) -> str:
    node.install(_FREEZE)
    said = _check(node)
    require("freeze is not proven" in said, said)
    return _await_view(node, "its reason", lambda view: "not proven" in view.stays_up).stays_up


def freeze_is_proven(node: LoneNode) -> str:
    node.keep_up()
    said = _check(node, "--sleep")
    require("freeze is proven" in said, said)
    require(_suspends(node) == 1, "the kernel has not suspended once")
    return said


def a_program_gains_no_right_to_suspend(node: LoneNode) -> str:
    leases.submit(node, "curious", NAME, _INTRUDER)
    until("its findings", lambda: node.client.lease("curious").data.stored >= 3)
    found = [sample.value for sample in node.client.samples("curious")]
    said = _check(node, "--sleep")
    node.client.cancel("curious")
    require(all(line.startswith("closed") for line in found), f"it reports {found}")
    require("it runs a task" in said, said)
    return "and no trial starts while it runs"


def it_freezes_on_order_and_then_serves_a_lease(node: LoneNode) -> str:
    process, others = node.board.sh(_PROCESS), node.board.sh(_OTHERS)
    remark = _sleep_and_serve(node, "after-freeze")
    require(node.board.sh(_PROCESS) == process, "systemd has restarted the agent")
    require(node.board.sh(_OTHERS) == others, "systemd has restarted the journal or udev")
    require(node.board.sh("systemctl service-watchdogs") == "yes", "the watchdogs stay paused")
    require(_suspends(node) == 2, "the kernel has not suspended again")
    status = node.board.sh(f"grep VmRSS /proc/{process}/status")
    return f"{remark}; the same process, with {int(status.split()[1]) * 1024 / 1e6:.1f} MB"


def a_timer_is_proven(node: LoneNode) -> str:
    path = "/usr/local/bin/arm-timer"
    node.board.sh(f"cat > {path} <<'END'\n{timer.SCRIPT}END\nchmod +x {path}")
    node.install(f"{_TIMER}shut_down = true\n")
    rights = node.board.sh("systemctl show -PReadWritePaths vsn-agent")
    require(not rights, f"the unit may still write to {rights}")
    said = _try_timer(node)
    require("timer is proven" in said, said)
    require(node.timer.halts[-1], "the board had not halted when its power was cut")
    return said


def its_power_is_cut_on_order_and_then_it_serves_a_lease(node: LoneNode) -> str:
    cuts = len(node.timer.halts)
    remark = _sleep_and_serve(node, "after-cut")
    require(node.timer.halts[cuts:] == [True], "the board has not halted once")
    return remark


def a_timer_that_cuts_nothing_fails_its_trial(node: LoneNode) -> str:
    node.timer.cuts_after_s = None
    node.install(f"{_TIMER}cut_within_s = 10\n")
    _check(node, "--sleep")
    _await_view(node, "the failure", lambda view: "has failed" in view.stays_up)
    said = _check(node)
    require("did not cut the power" in said, said)
    return said


def a_timer_that_comes_back_late_fails_its_trial(node: LoneNode) -> str:
    node.timer.cuts_after_s, node.timer.late_s = 5, 100
    said = _try_timer(node)
    require("not by the timer" in said, said)
    return said


def _sleep_and_serve(node: LoneNode, lease: str) -> str:
    """Lets the node go down, and asks for it meanwhile."""
    _await_view(node, "the end of the hold that a trial's outage brings", lambda v: not v.holds)
    since = node.client.events().cursor
    node.let_sleep()
    due = _await_view(node, "the order", lambda view: view.asleep_until is not None).asleep_until
    leases.submit(node, lease, NAME)
    node.keep_up()
    leases.require_unbroken(node, lease)
    first = min(sample.time for sample in node.client.samples(lease))
    node.client.cancel(lease)
    assert due is not None
    late_s = (first - due).total_seconds()
    require(0 < late_s < CHECK_IN_S / 2, f"its first sample is {late_s:.0f} s after the check-in")
    troubles = [each.event for each in node.client.events(since).events if each.level != "info"]
    # On a busy machine, the emulated board may well be some seconds late.
    require(not {"node.offline", "node.rebooted"} & {*troubles}, f"the controller logs {troubles}")
    lines = node.board.sh("journalctl -b -ocat -u vsn-agent").splitlines()
    entries = [json.loads(line) for line in lines if line.startswith("{")]
    woke = max((n for n, each in enumerate(entries) if each["event"] == "agent.woke"), default=0)
    logged = [each["event"] for each in entries[woke:] if not each["event"].startswith("task.")]
    require(logged == ["agent.woke"], f"at its wake, the agent has logged {logged}")
    remark = f"down for {entries[woke]['down_s']} s; first sample {late_s:.0f} s after the check-in"
    return "; ".join([remark, *troubles])


def _try_timer(node: LoneNode) -> str:
    cuts, said = len(node.timer.halts), _check(node, "--sleep")
    require("cannot wait" in said, said)
    until("the power to come back", lambda: len(node.timer.halts) > cuts)
    node.board.await_boot()
    until("the agent", lambda: node.board.holds("systemctl is-active vsn-agent"))
    return _check(node)


def _check(node: LoneNode, option: str = "") -> str:
    """Returns the check's findings about sleep."""
    said = node.board.sh(f"vsn-agent check --wait 60 {option} || true")
    return "; ".join(re.findall(r"^\w+ +sleep +(.*)", said, re.MULTILINE)) or said


def _await_view(node: LoneNode, what: str, holds: Callable[[NodeDetail], bool]) -> NodeDetail:
    until(what, lambda: holds(node.view))
    return node.view


def _suspends(node: LoneNode) -> int:
    return int(node.board.sh("cat /sys/power/suspend_stats/success"))


CHECKS = (
    an_unproven_node_stays_up_and_says_why,
    freeze_is_proven,
    a_program_gains_no_right_to_suspend,
    it_freezes_on_order_and_then_serves_a_lease,
    a_timer_is_proven,
    its_power_is_cut_on_order_and_then_it_serves_a_lease,
    a_timer_that_cuts_nothing_fails_its_trial,
    a_timer_that_comes_back_late_fails_its_trial,
)
