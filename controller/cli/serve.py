"""Commands that keep running: the controller, the bridge, simulated nodes, and the demo."""

import asyncio
import functools
import secrets
import tempfile
from pathlib import Path
from typing import Annotated

import structlog
import typer

from controller import events
from controller.cli import options
from controller.cli.listing import subcommands
from controller.cli.options import LogLevel, broker_address, start_logging
from controller.cli.output import print_summary
from controller.client import DEFAULT_PORT
from controller.errors import InputError
from controller.inputs.files import read_site, read_workload
from controller.inputs.text import read_text
from controller.model.site import MAX_CHECK_IN_S, MIN_CHECK_IN_S, Site
from controller.model.times import format_duration
from controller.strategies.catalog import DEFAULT_STRATEGY, DEFAULT_TIME_LIMIT_S
from node_agent.daemon import notify_systemd, run_until_stopped
from node_agent.paced_clock import PacedClock

_DEMO_SPEED = 1000
# The real time from one check-in to the next, by default. Radios join on real time.
_DEMO_PERIOD_S, _DEMO_RADIO_PERIOD_S = 10, 60

app = typer.Typer()
nodes_app = subcommands("Simulate a site's nodes.")
app.add_typer(nodes_app, name="nodes")
log = structlog.get_logger(__name__)


@app.command()
def demo(
    site: Annotated[Path | None, typer.Option(help="Default: 18 generated nodes.")] = None,
    workload: Annotated[
        Path | None, typer.Option(help="Default: generated requests, until interrupted.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            callback=options.positive,
            help="Site seconds per real second. Default: 1000, or less with --check-in.",
        ),
    ] = None,
    check_in: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Let idle nodes sleep, and check in this often."),
    ] = None,
    link: options.Link = None,
    radio: options.SiteRadio = None,
    pcap: options.Pcap = None,
    broker: options.Broker = None,
    port: options.Port = 0,
    state: Annotated[Path | None, typer.Option(help="Default: a temporary folder.")] = None,
    strategy: options.Strategy = DEFAULT_STRATEGY.value,
    time_limit: options.TimeLimit = DEFAULT_TIME_LIMIT_S,
    as_json: options.Json = False,
    level: options.LogLevelOption = LogLevel.INFO,
    log_all: options.LogAll = False,
) -> None:
    """Try it out with simulated nodes, all in one process.

    It runs a broker, the controller and the nodes. While it decides, deploys or hands over, it
    drops to real time, so that milliseconds on the wire do not become minutes of a lease.
    """
    from controller.service.runtime import Settings
    from controller.testbed.demo import Demo, demo_site
    from controller.testbed.nodes import Emulation

    start_logging(level, log_all, serving=True)
    described = read_site(site) if site else demo_site(state)
    described = described.with_link(link).with_module(radio)
    if check_in is not None:
        period_s = _check_in_s(check_in)
        described = described.with_check_ins(period_s)
        has_radios = any(node.on_radio for node in described.nodes)
        real_s = _DEMO_RADIO_PERIOD_S if has_radios else _DEMO_PERIOD_S
        speed = speed or min(max(period_s / real_s, 1), _DEMO_SPEED)
    with tempfile.TemporaryDirectory(prefix="vsn-demo-") as scratch:
        settings = Settings(
            described,
            state or Path(scratch),
            broker_address(broker) if broker else None,
            broker_port=0,
            broker_wait_s=3,
            strategy=strategy,
            time_limit_s=time_limit,
            speed=speed or _DEMO_SPEED,
        )
        show = Demo(
            settings,
            port,
            Emulation(radio=described.radio.module, pcap=pcap),
            read_workload(workload) if workload else None,
        )
        run_until_stopped(show.run())
    if show.summary is not None:
        print_summary(show.summary, as_json)


@app.command()
def controller(
    site: options.SiteFile,
    state: Annotated[Path, typer.Option(help="The folder for the database and the token.")],
    broker: options.Broker = None,
    broker_wait: options.BrokerWait = options.BROKER_WAIT_S,
    broker_port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The embedded broker's port. Default: 1883 if free."),
    ] = None,
    port: options.Port = DEFAULT_PORT,
    host: Annotated[str, typer.Option(help="The address of the HTTP API.")] = "127.0.0.1",
    tls_cert: Annotated[Path | None, typer.Option(help="Serve HTTPS with this (PEM).")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The certificate's key (PEM).")] = None,
    strategy: options.Strategy = DEFAULT_STRATEGY.value,
    time_limit: options.TimeLimit = DEFAULT_TIME_LIMIT_S,
    speed: options.Speed = 1,
    retention_mb: Annotated[
        float, typer.Option(callback=options.positive, help="Disk space for samples.")
    ] = 1000,
    level: options.LogLevelOption = LogLevel.INFO,
    log_all: options.LogAll = False,
) -> None:
    """Run the controller."""
    from controller.service.runtime import Settings
    from controller.web.server import Listening, serving

    start_logging(level, log_all, serving=True)
    if (tls_cert is None) != (tls_key is None):
        raise InputError("--tls-cert and --tls-key go together")
    tls = (tls_cert, tls_key) if tls_cert and tls_key else None
    with events.collected() as warnings:
        described = read_site(site)
    settings = Settings(
        described,
        state,
        broker_address(broker) if broker else None,
        broker_port,
        broker_wait,
        strategy,
        time_limit,
        speed,
        retention_mb,
        site_file=site,
    )

    async def serve() -> None:
        async with serving(settings, Listening(port, host, tls)) as (service, _):
            await asyncio.gather(notify_systemd(), service.until_outranked())

    # The watch on the site file begins by reading it again, which brings these to the journal.
    with events.already_logged(warnings):
        run_until_stopped(serve())


@nodes_app.command("simulate")
def simulate_nodes(
    site: options.SiteFile,
    broker: Annotated[str, typer.Option(metavar="URL", help="The controller's broker.")],
    broker_wait: options.BrokerWait = options.BROKER_WAIT_S,
    speed: options.Speed = 1,
    heartbeat: Annotated[
        float, typer.Option(callback=options.positive, help="Seconds between reports.")
    ] = 5,
    radio: options.SiteRadio = None,
    pcap: options.Pcap = None,
    level: options.LogLevelOption = LogLevel.INFO,
    log_all: options.LogAll = False,
) -> None:
    """Run a simulated node for each one in the site. Give the controller the same --speed."""
    from controller.service.broker import wait_for_broker
    from controller.testbed.nodes import Emulation, hush_wakes, simulated_site

    start_logging(level, log_all, serving=True)
    described, address = read_site(site).with_module(radio), broker_address(broker)
    emulation = Emulation(heartbeat, described.radio.module, pcap)
    if any(node.goes_down for node in described.nodes):
        hush_wakes()

    async def serve() -> None:
        await wait_for_broker(address, broker_wait)
        pace = PacedClock(asyncio.get_running_loop(), speed)
        with simulated_site(described, address, pace, emulation) as run:
            log.info("nodes.started", site=described.name, nodes=len(run.nodes))
            await asyncio.Event().wait()

    run_until_stopped(serve())


@app.command()
def bridge(
    site: options.SiteFile,
    broker: Annotated[str, typer.Option(metavar="URL", help="The controller's broker.")],
    serial: Annotated[str, typer.Option(metavar="PORT", help="A device or any pyserial URL.")],
    radio: options.SiteRadio = None,
    sink: Annotated[
        str | None, typer.Option(envvar="VSN_SINK", help="Its id, if the site has several.")
    ] = None,
    key_file: Annotated[
        Path | None,
        typer.Option(envvar="VSN_RADIO_KEY_FILE", help="The site's radio secret."),
    ] = None,
    broker_wait: options.BrokerWait = options.BROKER_WAIT_S,
    level: options.LogLevelOption = LogLevel.INFO,
) -> None:
    """Pass messages between MQTT and the IEEE 802.15.4 mesh."""

    from controller.bridge.layout import Layout
    from controller.bridge.runtime import running_bridge
    from controller.service.broker import wait_for_broker
    from node_agent.radio.drivers import make_radio
    from node_agent.radio.serial_port import SerialPort

    start_logging(level, serving=True)
    layout = Layout(_with_radio_nodes(read_site(site).with_module(radio)))
    if not layout.parents:
        raise InputError(f"{site}: every node is a sink, so there is nothing to bridge")
    address = broker_address(broker)
    if sink not in layout.sinks and (sink or len(layout.sinks) > 1):
        raise InputError(f"--sink: must be one of the site's sinks: {', '.join(layout.sinks)}")
    name, secret = sink or layout.sinks[0], _secret(key_file)

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        await wait_for_broker(address, broker_wait)
        driver = functools.partial(
            make_radio, layout.site.radio.module, loop, SerialPort(loop, serial)
        )
        with running_bridge(layout, name, secret, driver, address):
            log.info("bridge.started", sink=name, nodes=len(layout.parents), serial=serial)
            await notify_systemd()

    run_until_stopped(serve())


def _check_in_s(duration: str) -> float:
    period_s = options.seconds(duration, "--check-in")
    if not MIN_CHECK_IN_S <= period_s <= MAX_CHECK_IN_S:
        least, most = map(format_duration, (MIN_CHECK_IN_S, MAX_CHECK_IN_S))
        raise InputError(f"--check-in: must be from {least} to {most}, got {duration!r}")
    return period_s


def _with_radio_nodes(site: Site) -> Site:
    if any(node.on_radio for node in site.nodes):
        return site
    advice = 'no node has link = "radio": bridging all, but the controller will overrate them'
    log.warning("bridge.incomplete", reason=advice)
    return site.with_link("radio")


def _secret(path: Path | None) -> bytes:
    if path is None:
        log.warning("bridge.incomplete", reason="no --key-file: no node will be able to join")
        return secrets.token_bytes(32)
    if len(text := read_text(path).strip()) < 16:
        raise InputError(f"{path}: too short for a radio secret; `vsn deploy config` writes one")
    return text.encode()
