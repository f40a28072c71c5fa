"""Installs and removes a machine's Debian packages.

A board may have no internet. So it writes an order, `fetch` turns that into a delivery on the
operator's machine, and the board installs from the delivery. Without one, it uses its own sources.
"""

import json
import re
import shutil
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from .apt import Apt, require_room
from .machine import STATE, File, InstallError, Machine

DPKG_STATUS = "/var/lib/dpkg/status"
ORDER, DELIVERY = f"{STATE}/order.zip", f"{STATE}/delivery.zip"
_UNPACKED = f"{STATE}/delivery"
_LISTED = f"{STATE}/packages.listed"  # in the boards file, at the last run that passed
_ADDED = f"{STATE}/packages.added"  # by this installer, which removes no others
_APT_FILES = ("sources.list", "preferences", "trusted.gpg")  # each with its folder NAME.d
_SIGNED_BY = re.compile(r"signed-by[=:][ \t]*(/[^]\n]*)", re.IGNORECASE)


def write_order(machine: Machine, names: Sequence[str]) -> list[str]:
    """Returns those that are absent. If any is, writes what another machine's apt must know."""
    _discard_delivery(machine)
    if _absent(machine, names):
        _configure_pending(machine)  # which also brings the status file up to date
    if not (absent := _absent(machine, names)):
        return []
    etc = machine.path("/etc/apt")
    paths = [path for name in _APT_FILES for path in (etc / name, *etc.glob(f"{name}.d/*"))]
    files = {str(path.relative_to(etc)): path.read_bytes() for path in paths if path.is_file()}
    sources = b"\n".join(files[name] for name in files if name.startswith("sources.list"))
    named = " ".join(_SIGNED_BY.findall(sources.decode(errors="replace")))
    keyrings = {name for name in re.findall(r"/[^\s,]+", named) if machine.path(name).is_file()}
    facts = {
        "names": absent,
        "half_installed": _half_installed(machine),
        "architectures": machine.run("dpkg", "--print-architecture").split()
        + machine.run("dpkg", "--print-foreign-architectures").split(),
        "free_bytes": machine.free_bytes(),
    }
    with zipfile.ZipFile(machine.path(ORDER), "w", zipfile.ZIP_DEFLATED) as order:
        order.writestr("facts.json", json.dumps(facts))
        order.writestr("status", machine.path(DPKG_STATUS).read_bytes())
        for name, content in files.items():
            order.writestr(f"apt/{name}", content)
        for name in keyrings:
            order.writestr(f"keyrings{name}", machine.path(name).read_bytes())
    return absent


def converge(machine: Machine, listed: Sequence[str], needed: Collection[str] = ()) -> None:
    """Installs what is listed, and only then removes what no longer is, unless it is `needed`."""
    before = _recall(machine, _LISTED)
    if not before.issuperset(listed):  # noted first, in case the installation stops halfway
        _note(machine, _LISTED, before.union(listed))
    try:
        install(machine, listed)
    finally:
        _discard_delivery(machine)
    if dropped := before.difference(listed):
        _remove(machine, dropped, {*listed, *needed})
        _note(machine, _LISTED, listed)


def install(machine: Machine, names: Sequence[str]) -> None:
    if not (absent := _absent(machine, names)):
        return
    _configure_pending(machine)
    with _updated_apt(machine) as (apt, is_delivered):
        if machine.attempt("dpkg", "--audit").stdout:
            apt.repair(_half_installed(machine))
        if remaining := _absent(machine, names):
            plan = apt.plan(remaining)
            if not is_delivered:  # or `fetch` has checked
                require_room(remaining, plan, machine.free_bytes())
            new = {record["Package"] for record in plan} - _installed(machine)
            _note(machine, _ADDED, _recall(machine, _ADDED) | new)
            apt.get("install", "--no-remove", *remaining)
    print(f"installed {', '.join(absent)}")


@contextmanager
def _updated_apt(machine: Machine) -> Iterator[tuple[Apt, bool]]:
    if not (delivery := machine.path(DELIVERY)).exists():
        apt = Apt(machine)
        said = apt.get("update")
        try:
            yield apt, False
        except InstallError as error:  # apt only warns of a source that it cannot reach
            failures = re.findall("^W: (Failed to fetch.*)", said, re.MULTILINE)
            if not failures:
                raise
            cause = f"this machine has to fetch its own packages, and cannot: {failures[0]}"
            raise InstallError(f"{cause}\nWith the indexes that it has, {error}") from None
        return
    folder = machine.path(_UNPACKED)
    (folder / "lists/partial").mkdir(parents=True, exist_ok=True)
    try:
        with zipfile.ZipFile(delivery) as archive:
            archive.extractall(folder)
    except zipfile.BadZipFile as error:
        raise InstallError(f"{DELIVERY} is damaged: {error}; run the playbook again") from None
    delivery.unlink()
    # `fetch` has checked the signatures, by a clock that is right. apt checks the hashes again.
    (folder / "delivery.list").write_text(f"deb [trusted=yes] file:{folder} ./\n")
    apt = Apt(
        machine,
        *(f"-oDir::Etc::SourceList={folder}/delivery.list", "-oDir::Etc::SourceParts=/dev/null"),
        *(f"-oDir::State::Lists={folder}/lists", f"-oDir::Cache::pkgcache={folder}/cache"),
        *("-oDir::Cache::srcpkgcache=", "-oAPT::Sandbox::User=root"),
    )
    apt.get("update")
    yield apt, True


def _remove(machine: Machine, dropped: set[str], kept: set[str]) -> None:
    _configure_pending(machine)
    added, installed = _recall(machine, _ADDED), _installed(machine)
    for mark, names in (("manual", kept & installed), ("auto", dropped & added & installed - kept)):
        if names:
            machine.run("apt-mark", mark, *sorted(names))
    apt = Apt(machine, "-oAPT::AutoRemove::SuggestsImportant=false")
    unused = re.findall(r"^Remv ([^\s:]+)", apt.get("autoremove", "--simulate"), re.MULTILINE)
    if ours := added.intersection(unused):
        apt.get("remove", *sorted(ours))
    left = _installed(machine)
    _note(machine, _ADDED, added & left)
    if installed - left:
        print(f"removed {', '.join(sorted(installed - left))}")
    for name in sorted(dropped & left):
        reason = "other software uses it" if name in added else "the playbook did not install it"
        print(f"kept {name}, which is no longer listed: {reason}")


def _configure_pending(machine: Machine) -> None:
    """After an interruption, apt refuses to work until this has run. apt repairs the rest."""
    machine.attempt("dpkg", "--force-confold", "--configure", "--pending")


def _absent(machine: Machine, names: Sequence[str]) -> list[str]:
    installed = _installed(machine) if names else set()
    return [name for name in names if name not in installed]


def _installed(machine: Machine) -> set[str]:
    return set(_in_state(machine, r"\S+ \S+ installed"))


def _half_installed(machine: Machine) -> list[str]:
    return _in_state(machine, r"(?:\S+ reinstreq \S+|install ok half-installed)")


def _in_state(machine: Machine, pattern: str) -> list[str]:
    said = machine.run("dpkg-query", "--show", "--showformat=${Status} ${Package}\n")
    return re.findall(rf"^{pattern} (\S+)", said, re.MULTILINE)


def _discard_delivery(machine: Machine) -> None:
    for name in (ORDER, DELIVERY):
        machine.path(name).unlink(missing_ok=True)
    if (folder := machine.path(_UNPACKED)).exists():
        shutil.rmtree(folder)


def _recall(machine: Machine, name: str) -> set[str]:
    path = machine.path(name)
    return set(path.read_text().split()) if path.exists() else set()


def _note(machine: Machine, name: str, packages: Collection[str]) -> None:
    machine.write(File(name, "".join(f"{each}\n" for each in sorted(packages)).encode()))
