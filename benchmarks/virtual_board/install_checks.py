"""From new boards to a working site. Each check builds on those before, and returns a remark."""

import time

from benchmarks.virtual_board import leases
from benchmarks.virtual_board.host import require, until
from benchmarks.virtual_board.site import SITE, Site
from controller.inputs.files import read_site
from node_agent.programs.allowance import STARTUP_CPU_S

MAX_IDLE_MB = 20
_COUNTERS = {"at-gateway": "gateway", "at-north": "north"}
_MEMORY_HOG = """\
print("before", flush=True)
hoard = [b"x" * 10**6 for _ in range(300)]
print("after", flush=True)
"""
_CPU_HOG = f"""\
import time
while time.process_time() < {STARTUP_CPU_S + 1}:  # these are free
    pass
while True:
    wall, cpu = time.monotonic(), time.process_time()
    while time.monotonic() - wall < 10:
        pass
    print((time.process_time() - cpu) / (time.monotonic() - wall), flush=True)
"""


def failed_and_interrupted_runs_are_mended(site: Site) -> str:
    site.write_files()
    gateway = site.gateway
    _cut_power_at(site, "grep -q 'install ok unpacked' /var/lib/dpkg/updates/*")
    gateway.sh("mount -t tmpfs empty /srv/shelf/wheels")
    site.playbook.run_in_vain("No matching distribution found")
    gateway.sh("umount /srv/shelf/wheels")
    # The files are written and Mosquitto is restarted, but the controller has never served.
    _cut_power_at(site, "systemctl is-active vsn-controller | grep -q activating")
    site.playbook.run()
    site.connect()
    site.await_service()
    compilers = gateway.sh("command -v cc gcc || true")
    require(not compilers, f"the gateway has a compiler: {compilers}")
    return "power cut in apt, pip without its index, power cut at the controller's first start"


def the_idle_agent_is_small(site: Site) -> str:
    status = "grep VmRSS /proc/$(systemctl show -PMainPID vsn-agent)/status"
    over_tls, by_radio = (int(board.sh(status).split()[1]) * 1024 / 1e6 for board in site.boards)
    remark = f"{over_tls:.1f} MB over TLS, {by_radio:.1f} MB by radio"
    require(max(over_tls, by_radio) < MAX_IDLE_MB, remark)
    return remark


def a_first_sample_arrives(site: Site) -> str:
    leases.submit(site, "at-gateway", "gateway")
    leases.require_unbroken(site, "at-gateway")
    return f"sandbox features: {', '.join(site.client.node('gateway').guards)}"


def a_radio_node_delivers_and_passes_its_check(site: Site) -> str:
    leases.submit(site, "at-north", "north")
    leases.require_unbroken(site, "at-north")
    site.north.sh("vsn-agent check --wait 120")
    return f"its parent is {site.client.node('north').parent}"


def a_memory_hog_is_ended(site: Site) -> str:
    before = site.runs_of_services()
    leases.submit(site, "memory-hog", "gateway", _MEMORY_HOG)
    cause = until("the hog's end", lambda: site.client.lease("memory-hog").data.last_error)
    site.client.cancel("memory-hog")
    require("memory" in cause, f"it ended for another cause: {cause}")
    printed = {sample.value for sample in site.client.samples("memory-hog")}
    require("after" not in printed, "it got its 300 MB")
    require(site.runs_of_services() == before, "a service was restarted")
    leases.require_unbroken(site, "at-gateway")
    return cause.splitlines()[0]


def a_cpu_hog_is_held_to_its_share(site: Site) -> str:
    granted = 0.1
    mips = granted * read_site(site.site_file).nodes[0].cpu_mips
    leases.submit(site, "cpu-hog", "gateway", _CPU_HOG, cpu_mips=mips)
    leases.await_samples(site, "cpu-hog")
    site.client.cancel("cpu-hog")
    taken = max(float(sample.value) for sample in site.client.samples("cpu-hog"))
    remark = f"{taken:.1%} of the CPU, with {granted:.0%} granted"
    require(taken < 1.5 * granted, remark)
    # It has run for its free start, and then for three times 10 s at its share.
    least_s = STARTUP_CPU_S + 1 + 30 * granted / 1.5
    until("its last usage report", lambda: site.client.record("cpu-hog").usage.cpu_s > least_s)
    usage = site.client.record("cpu-hog").usage
    remark += f"; its record has {usage.cpu_s:.1f} s and {usage.peak_memory_kb:,.0f} kB"
    require(usage.basis["cpu_s"] == usage.basis["peak_memory_kb"] == "measured", remark)
    require(usage.cpu_s < 2 * least_s and 1000 < usage.peak_memory_kb < 20_000, remark)
    return remark


def a_reboot_loses_nothing(site: Site) -> str:
    started = time.monotonic()
    boots = [board.boot_id() for board in site.boards]
    for board in site.boards:
        board.sh("systemd-run --quiet --on-active=1 systemctl reboot")
    for board, boot in zip(site.boards, boots, strict=True):
        board.await_boot(other_than=boot)
    until("the controller", lambda: site.gateway.holds("systemctl is-active vsn-controller"))
    site.connect()
    site.await_service()
    for name in _COUNTERS:
        leases.require_unbroken(site, name)
        require(not site.client.lease(name).data.cuts, f"the host of {name} did not save all")
    return f"both counters go on after {time.monotonic() - started:.0f} s"


def a_run_with_nothing_to_change_restarts_nothing(site: Site) -> str:
    before = site.runs_of_services()
    site.write_files()
    output = site.playbook.run()
    require(output.count(" changed=0 ") == len(site.boards), "the playbook reports a change")
    require(site.runs_of_services() == before, "a service was restarted")
    return ""


def a_controller_that_does_not_start_is_taken_back(site: Site) -> str:
    (site.build / "site/controller/site.toml").write_text(f"misspelt = 1\n{SITE}")
    try:
        site.playbook.run_in_vain("misspelt", "The former files are back")
    finally:
        site.write_config()
    for name in _COUNTERS:
        leases.require_unbroken(site, name)
    return ""


def a_second_sink_gets_its_bridge(site: Site) -> str:
    for name in _COUNTERS:
        site.client.cancel(name)
    unbuilt = 'sink = true },\n  { id = "far", x = 0, y = 50 },'  # a bridge needs a radio node
    site.site_file.write_text(SITE.replace("mains = true },", unbuilt))
    site.write_config()
    site.playbook.run()
    log = site.north.sh("journalctl -ocat -u vsn-bridge")
    require("radio.ready" in log and "north" in log, f"the bridge at north says: {log}")
    return "its agent and its bridge reach the broker over the cable"


def _cut_power_at(site: Site, condition: str) -> None:
    site.playbook.interrupt(lambda: site.gateway.holds(condition))
    site.gateway.cut_power()


CHECKS = (
    failed_and_interrupted_runs_are_mended,
    the_idle_agent_is_small,
    a_first_sample_arrives,
    a_radio_node_delivers_and_passes_its_check,
    a_memory_hog_is_ended,
    a_cpu_hog_is_held_to_its_share,
    a_reboot_loses_nothing,
    a_run_with_nothing_to_change_restarts_nothing,
    a_controller_that_does_not_start_is_taken_back,
    a_second_sink_gets_its_bridge,
)
