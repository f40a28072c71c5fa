"""The entry point, and the one place where a failure becomes a message and an exit code."""

import io
import sys
from typing import Annotated, NoReturn

import typer

from controller.cli import (
    calendar,
    data,
    deploy,
    experiment,
    leases,
    operate,
    past,
    serve,
    show,
    simulate,
    site,
    watch,
)
from controller.cli.listing import ByAudience
from controller.errors import InputError, VsnError
from controller.escaping import printable
from controller.optional import naming_missing_libraries
from node_agent import __version__

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2

app = typer.Typer(
    cls=ByAudience,
    help="Lease a wireless sensor network to tenants.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_CLIENTS = leases, show, past, watch, calendar, data, operate
for group in (*_CLIENTS, serve, site, deploy, simulate, experiment):
    app.add_typer(group.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"vsn {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the release.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # names have accents, and some locales do not
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with naming_missing_libraries("this command"):
            app(prog_name="vsn")
    except InputError as error:
        _fail(str(error), EXIT_BAD_INPUT)
    except VsnError as error:
        _fail(str(error), EXIT_FAILED)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}", EXIT_FAILED)


def _fail(message: str, code: int) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(code)
