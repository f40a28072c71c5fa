"""Sites whose nodes go down between check-ins."""

from controller.service import operations
from tests.support.sites import fork

PERIOD_S, BOOT_S = 200, 10
WINDOW_S = 20.02
OFF = {"check_in_s": PERIOD_S, "boot_s": BOOT_S, "idle_w": 1.1, "sleep_w": 0.03, "wake_j": 11}


def sleeping_rig(make_rig, layout=fork, strategy="greedy", radio="xbee", **keys):
    """A rig whose nodes have all gone down for the first time."""
    rig = make_rig(layout(**OFF | {"link": "ip"} | keys), strategy=strategy, radio=radio)
    until_down(rig)
    return rig


def down(rig):
    """The boards that are down, with their alarm set."""
    return {name for name, node in rig.nodes.items() if node.board.back_at is not None}


def until_down(rig, *names):
    names = names or [node.id for node in rig.site.nodes if node.goes_down]
    return rig.until(lambda: down(rig) >= set(names), within_s=1200)


def run_to(rig, time_s):
    rig.run(time_s - rig.clock.time())


def keep_up(rig, name, duration_s):
    return operations.keep_up(rig.controller, name, duration_s).node


def warnings(rig):
    return [each for each in rig.events if each["log_level"] in ("warning", "error")]
