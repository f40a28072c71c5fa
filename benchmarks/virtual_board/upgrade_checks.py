"""From each earlier release to this one, with a counter running on each board throughout."""

from contextlib import suppress

from benchmarks.virtual_board import leases
from benchmarks.virtual_board.host import require, until
from benchmarks.virtual_board.old_releases import install_0_1, install_0_2
from benchmarks.virtual_board.site import PLACES, Site
from controller.errors import VsnError
from node_agent import __version__


def the_first_release_runs(site: Site) -> str:
    install_0_1(site)
    return _start_counters(site)


def the_last_release_runs(site: Site) -> str:
    install_0_2(site)
    return _start_counters(site)


def a_failed_upgrade_leaves_it_running(site: Site) -> str:
    before = site.runs_of_services()
    site.write_files()
    site.gateway.sh("mount -t tmpfs empty /srv/shelf/wheels")
    site.playbook.run_in_vain("No matching distribution found")
    site.gateway.sh("umount /srv/shelf/wheels")
    require(site.runs_of_services() == before, "a service was restarted")
    return ""


def an_interrupted_upgrade_leaves_mixed_releases_working(site: Site) -> str:
    def is_draining_north() -> bool:
        with suppress(VsnError):  # the controller is being replaced
            return site.client.node("north").drained
        return False

    site.playbook.interrupt(is_draining_north)
    releases = _releases(site)
    require(releases == {"gateway": __version__, "north": "0.1.0"}, f"the agents are {releases}")
    leases.require_unbroken(site, "at-gateway")
    return "stopped with the radio node drained, and still on 0.1"


def the_next_run_finishes_it_and_nothing_is_lost(site: Site) -> str:
    site.playbook.run()
    releases = _releases(site)
    require(set(releases.values()) == {__version__}, f"the agents are {releases}")
    require(not any(node.drained for node in site.client.status().nodes), "a node stays drained")
    counts = [leases.require_unbroken(site, f"at-{node}") for node in PLACES]
    return f"the counters ran unbroken to {counts[0]} and {counts[1]}"


def the_upgrade_loses_nothing_and_encrypts_the_radio(site: Site) -> str:
    counted = the_next_run_finishes_it_and_nothing_is_lost(site)
    require(site.client.node("north").encrypted, "the radio node does not encrypt")
    cuts = [site.client.lease(f"at-{node}").data.cuts for node in PLACES]
    require(not any(cuts), f"the leases count unclean shutdowns: {cuts}")
    return counted


def _start_counters(site: Site) -> str:
    until("the controller", lambda: site.gateway.holds("systemctl is-active vsn-controller"))
    site.connect()
    site.await_service()
    for node in PLACES:
        leases.submit(site, f"at-{node}", node)
    for node in PLACES:
        leases.await_samples(site, f"at-{node}")
    return f"the agents are {_releases(site)}"


def _releases(site: Site) -> dict[str, str | None]:
    return {node.id: node.agent_version for node in site.client.status().nodes}


FROM_0_2 = (
    the_last_release_runs,
    a_failed_upgrade_leaves_it_running,
    the_upgrade_loses_nothing_and_encrypts_the_radio,
)
FROM_0_1 = (
    the_first_release_runs,
    a_failed_upgrade_leaves_it_running,
    an_interrupted_upgrade_leaves_mixed_releases_working,
    the_next_run_finishes_it_and_nothing_is_lost,
)
