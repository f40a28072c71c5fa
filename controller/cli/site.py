"""Commands on site files."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller import optional
from controller.cli import mesh, options
from controller.cli.listing import subcommands
from controller.cli.output import warn
from controller.inputs.files import read_site

app = typer.Typer()
site_app = subcommands("Make, check and rehearse site files, and measure links.")
app.add_typer(site_app, name="site")
for command in mesh.rehearse, mesh.links, mesh.survey:
    site_app.command()(command)


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


class Unit(StrEnum):
    M = "m"
    CM = "cm"
    MM = "mm"
    KM = "km"
    FT = "ft"
    IN = "in"


@site_app.command("import")
def import_(
    file: Annotated[
        Path, typer.Argument(help="A list of positions: CSV, TSV, text, JSON or .xlsx.")
    ],
    sink: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="A sink, unless a column marks it; repeat it for several."),
    ] = None,
    name: Annotated[str, typer.Option(help="The site's name.")] = "default",
    columns: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=COLUMN,...",
            help="The heading or number of id, x, y, z, lat, lon or any other key of a node, "
            "as in id=mac,x=2,y=3,z=-,sensors=fitted. Each tags=COLUMN adds tags; "
            "tags=-COLUMN leaves one column's out, and tags=- all that are not named.",
        ),
    ] = None,
    decimal: Annotated[
        DecimalMark | None, typer.Option(help="The decimal mark, for numbers such as 1,234.")
    ] = None,
    unit: Annotated[
        Unit | None, typer.Option(help="Unit of x, y and z. Default: as the header says, or m.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet, if a workbook has several.")
    ] = None,
) -> None:
    """Print a site file made from a list of positions and equipment."""
    from controller.inputs.positions.importing import Hints, import_site

    options.start_logging()
    mark = {DecimalMark.POINT: ".", DecimalMark.COMMA: ",", None: None}[decimal]
    hints = Hints(",".join(filter(None, columns or [])), mark, unit, sheet)
    text = import_site(file, sink or [], name, hints, warn)
    sys.stdout.buffer.write(text.encode())  # UTF-8, whatever the console's encoding


@site_app.command()
def check(
    file: Annotated[Path, typer.Argument(help="The site file (TOML).")],
    link: options.Link = None,
    radio: options.SiteRadio = None,
    map_file: Annotated[
        Path | None, typer.Option("--map", help="Draw the map in this file (PNG, SVG or PDF).")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Check a site file, and report what the site can do.

    The report has reach, coverage, tags, each link's quality and capacity, key relays, and idle
    life. A valid file exits with 0, even if there are warnings or unreachable nodes.
    """
    from controller.cli.site_report import print_report
    from controller.inputs.site_checks import oversized_ranges
    from controller.survey.report import survey

    if map_file:
        optional.require(optional.MATPLOTLIB, "--map")
    options.start_logging()
    site = read_site(file).with_link(link).with_module(radio)
    if advice := oversized_ranges(site):
        warn(f"{file}: {advice}")
    report = survey(site)
    for warning in report.idle_life.warnings():
        warn(f"{file}: {warning}")
    if map_file:
        from controller.survey.drawing import draw_map

        draw_map(site, report, map_file)
    if as_json:
        print(report.model_dump_json())
    else:
        print_report(report)
