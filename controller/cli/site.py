"""Commands on site files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli import options
from controller.cli.output import print_table
from controller.inputs.files import read_site

if TYPE_CHECKING:
    from controller.survey.report import Report

app = typer.Typer()
site_app = typer.Typer(help="Make and check site files.", no_args_is_help=True)
app.add_typer(site_app, name="site")


@site_app.command()
def check(
    file: Annotated[Path, typer.Argument(help="The site file (TOML).")],
    link: options.Link = None,
    map_file: Annotated[
        Path | None, typer.Option("--map", help="Draw the map in this file (PNG, SVG or PDF).")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Report reach, coverage, link capacity and the relays that the site depends on."""
    from controller.survey.report import survey

    options.start_logging()
    site = read_site(file).with_link(link)
    report = survey(site)
    if map_file:
        from controller.survey.drawing import draw_map

        draw_map(site, report, map_file)
    if as_json:
        print(report.model_dump_json())
    else:
        _describe(report)


def _describe(report: "Report") -> None:
    print(f"{report.site}: {report.nodes} nodes; sinks: {', '.join(report.sinks)}")
    print(f"range: {report.link_range_m} m; interference: {report.interference_range_m} m")
    covered = f"{report.covered_percent}% of the nodes' bounding box"
    print(f"coverage: {covered}; {report.covered_twice_percent}% by two hosts or more")
    print(f"unreachable: {', '.join(report.unreachable) or 'none'}")
    if report.too_deep:
        print(f"too many hops for the radio mesh: {', '.join(report.too_deep)}")
    if report.radio_heartbeat_s:
        print(f"heartbeat on the radio: every {report.radio_heartbeat_s:g} s")
    if report.relays:
        print()
        rows = ([relay.id, relay.carries, relay.cuts_off] for relay in report.relays)
        print_table(["key relay", ">nodes behind it", ">cut off without it"], rows)
    if report.uplinks:
        print()
        print_table(
            ["node", "link", "parent", ">hops", ">usable b/s", ">b/s to the sink, alone"],
            (
                [u.id, u.link, u.parent, u.hops, f"{u.capacity_bps:,.0f}", f"{u.alone_bps:,.0f}"]
                for u in report.uplinks
            ),
        )
