"""Commands that prepare a physical testbed."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from controller import optional
from controller.cli import options
from controller.cli.listing import subcommands
from controller.cli.output import warn

app = typer.Typer()
deploy_app = subcommands("Make the files for a gateway and its boards.")
app.add_typer(deploy_app, name="deploy")


@deploy_app.command()
def agent(out: Annotated[Path, typer.Option(dir_okay=False, help="The file to write.")]) -> None:
    """Pack the agent and its dependencies into one file. It needs Python 3.11 or later."""
    from controller.deployment.bundle import write_bundle

    write_bundle(out)
    print(f"{out}: {out.stat().st_size / 1000:.0f} kB")


@deploy_app.command()
def config(
    site: options.SiteFile,
    host: Annotated[
        list[str],
        typer.Option(help="The gateway's name or address. Repeat it for more; the first is used."),
    ],
    out: Annotated[Path, typer.Option(file_okay=False, help="The folder to write; keeps secrets.")],
    boards: Annotated[
        Path | None,
        typer.Option(help="The boards' batteries, sensors, packages, hooks and limits (TOML)."),
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The broker's port.")] = 8883,
    listen: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="The broker's address. Default: all.")
    ] = None,
    broker_dir: Annotated[
        Path, typer.Option(help="Where the broker's files will be installed.")
    ] = Path("/etc/mosquitto/vsn"),
) -> None:
    """Write the configuration and credentials of a site.

    They are for each node, the controller and Mosquitto.
    """
    optional.require(optional.CRYPTOGRAPHY, "making certificates")
    from controller.cli.site_report import print_idle_life
    from controller.deployment.provision import Gateway, provision

    options.start_logging()
    done = provision(site, boards, Gateway(host, port, listen, broker_dir), out)
    print(f"{out}: credentials of nodes: {len(done.new)} new, {len(done.kept)} kept")
    for folder in done.retired:
        print(f"{folder}: not in the site, so its login is revoked; you may delete it")
    if counts := Counter(name for names in done.packages.values() for name in names):
        of_all = f"of {len(done.packages):,} nodes"
        shares = (f"{name} on {count:,} {of_all}" for name, count in sorted(counts.items()))
        print(f"Debian packages: {', '.join(shares)}")
    print_idle_life(done.idle_life)
    for warning in done.idle_life.warnings():
        warn(f"{site}: {warning}")
    if done.unreachable_radio:
        names = ", ".join(done.unreachable_radio)
        outlook = "each stays offline unless the mesh finds it a link"
        warn(f"radio nodes that seem to reach no sink: {names}; {outlook}")
    if done.unreachable:
        advice = 'set link = "ip" on a board that is on Ethernet or Wi-Fi'
        warn(f"no route to a sink, so no leases, for {', '.join(done.unreachable)}; {advice}")
    if done.has_lost_key:
        warn("update.key was missing; a board takes updates once it has the new key, by cable")
    if done.other_module:
        names = ", ".join(done.other_module)
        warn(f"{boards}: radio.module is not the site's [radio] module for {names}")
    for warning in done.sensor_warnings:
        warn(warning)


@deploy_app.command()
def update(
    agent: Annotated[Path, typer.Option(help="What `vsn deploy agent` wrote.")],
    config: Annotated[Path, typer.Option(help="The folder that `vsn deploy config` wrote.")],
    out: Annotated[Path, typer.Option(dir_okay=False, help="The file to write.")],
) -> None:
    """Sign an agent and its configuration, for `vsn node update`."""
    optional.require(optional.CRYPTOGRAPHY, "signing an update")
    from controller.deployment.updates import write_update

    signed = write_update(agent, config, out)
    sizes = f"{signed.whole_bytes / 1000:.0f} kB"
    if signed.difference_bytes:
        latest_kb = signed.difference_bytes[0] / 1000
        sizes += f", or {latest_kb:.1f} kB as the difference from the previous one"
    print(f"{out}: signed for {signed.nodes:,} nodes; the agent takes {sizes}")
