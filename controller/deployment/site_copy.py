"""A site file for another machine, with its measured links beside it."""

import re
import tomllib
from contextlib import suppress
from itertools import islice
from pathlib import Path

from controller.deployment.output import write_file
from controller.inputs.files import links_path
from controller.inputs.text import read_packed_text, read_text
from controller.inputs.writing import site_toml
from controller.model.site import Site

_LINKS_NAME = "links.csv"  # the installer knows it too
_LINKS_VALUE = re.compile(r"""links["']?[ \t]*=[ \t]*("(?:\\.|[^"\\\n])*+"|'[^'\n]*+')""")
_MAX_TRIES = 20


def copy_site(site_file: Path, site: Site, folder: Path) -> None:
    """Both as UTF-8, since the service will not know the code page of the originals."""
    text = read_text(site_file)
    if links := links_path(site_file, site):
        write_file(folder / _LINKS_NAME, read_packed_text(links))
        text = _redirected(text, site)
    write_file(folder / "site.toml", text)
    if not links:
        (folder / _LINKS_NAME).unlink(missing_ok=True)


def _redirected(text: str, site: Site) -> str:
    """The text with `radio.links` naming the copy, and with its comments if that can be done."""
    wanted = tomllib.loads(text)
    wanted["radio"]["links"] = _LINKS_NAME
    # A comment may look like the key, so the parser judges each edit.
    for match in islice(_LINKS_VALUE.finditer(text), _MAX_TRIES):
        edited = f'{text[: match.start(1)]}"{_LINKS_NAME}"{text[match.end(1) :]}'
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(edited) == wanted:
                return edited
    radio = site.radio.model_copy(update={"links": _LINKS_NAME})
    return site_toml(site.model_copy(update={"radio": radio}))
