"""The names by which a compiled package is imported, from the files in one of its wheels."""

import contextlib
import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import httpx
from packaging.utils import canonicalize_name, parse_wheel_filename

from controller.errors import InputError
from controller.inputs.folders.archive import COMPILED_NAME, LIBRARY
from controller.inputs.folders.pip_runs import Offer, run_pip
from controller.inputs.folders.requirements import Requirements
from controller.model.fields import MAX_NAME_LENGTH

_MODULE = re.compile(r"(\w+)(?:/.+|\.[^/]+)?\.(?:py|so|pyd)")
# A zip file ends with its list. The longer tail holds some 30,000 names.
_TAILS_BYTES = (250_000, 4_000_000)
_TIMEOUT_S = 10
# The ImportError is for a kind of proxy that httpx lacks, and the KeyError for a missing header.
_FAILURES = (httpx.HTTPError, httpx.InvalidURL, ImportError, KeyError, OSError, ValueError)


def import_names(offers: list[Offer], requirements: Requirements, scratch: Path) -> list[str]:
    """`offers` are the wheels of one release. Any would do, but always the same one is read."""
    offer = min(offers, key=lambda each: ("linux" not in each.name, each.name, each.url))
    files = _files_in_tail(offer.url) or _files_in_download(offer, requirements, scratch)
    package = parse_wheel_filename(offer.name)[0]
    if names := _telling_names(package, [LIBRARY.sub("", file) for file in files]):
        return names
    raise InputError(
        f"{requirements.path}: {package} is compiled, and has no module to look for on the nodes; "
        "if they have the package that needs it, move that to the request's `packages`"
    )


def _telling_names(package: str, files: list[str]) -> list[str]:
    """The top-level modules that show the package to be there, without strays such as `tests`."""
    modules = [match for file in files if (match := _MODULE.fullmatch(file))]
    names = {m[1] for m in modules if m[1].isidentifier() and len(m[1]) <= MAX_NAME_LENGTH}
    public = {name for name in names if not name.startswith("_")}  # nodes list no others
    own = {name for name in public if canonicalize_name(name) == package}
    compiled = {match[1] for match in modules if COMPILED_NAME.search(match[0])}
    return sorted(own or public & compiled or public)


def _files_in_tail(url: str) -> list[str]:
    """Lists a remote wheel from its last bytes. Empty if that needs pip's settings, or fails."""
    if not url.startswith(("http://", "https://")) or "@" in urlsplit(url).netloc:
        return []
    with (
        contextlib.suppress(*_FAILURES),
        httpx.Client(follow_redirects=True, timeout=_TIMEOUT_S) as client,
    ):
        # Some indexes refuse a range that counts from the end.
        size = int(client.head(url).raise_for_status().headers["Content-Length"])
        for length in _TAILS_BYTES:
            wanted = {"Range": f"bytes={max(size - length, 0)}-{size - 1}"}
            tail = client.get(url, headers=wanted).raise_for_status().content
            with contextlib.suppress(zipfile.BadZipFile, ValueError):
                return zipfile.ZipFile(io.BytesIO(tail)).namelist()
    return []


def _files_in_download(offer: Offer, requirements: Requirements, scratch: Path) -> list[str]:
    """Has pip fetch the whole wheel, as for the kind of machine that it was built for."""
    package, version, _, tags = parse_wheel_filename(offer.name)
    tag = max(tags, key=str)
    target = [f"--platform={tag.platform}", f"--abi={tag.abi}", "--no-deps"]
    target += [f"--implementation={tag.interpreter[:2]}", f"--python-version={tag.interpreter[2:]}"]
    options = [option for option in requirements.options if "--require-hashes" not in option]
    only = replace(requirements, options=options, wanted=[f"{package}=={version}"], constraints=[])
    run_pip(only, scratch, [*target, "--ignore-requires-python"])
    with zipfile.ZipFile(next((scratch / "wheels").iterdir())) as wheel:  # pip has opened it too
        return wheel.namelist()
