"""Asks apt what installing some packages takes. It runs on a board, or for one."""

import difflib
import re
from collections.abc import Sequence

from .machine import InstallError, Machine

Record = dict[str, str]  # a package's fields, from an index or from dpkg's status file

_OPTIONS = (
    *("-oAPT::Install-Recommends=false", "-oAPT::Cmd::Pattern-Only=true"),
    *("-oDPkg::Lock::Timeout=600", "-oDPkg::Options::=--force-confold"),
)
_SPARE_BYTES = 100e6  # for compiled modules, the agent's own files and the journal
_PLANNED = re.compile(r"^Inst (\S+) (?:\[\S+\] )?\((\S+)", re.MULTILINE)
_FIELD = re.compile(r"^([\w-]+): ?(.*(?:\n[ \t].*)*)", re.MULTILINE)


class Apt:
    def __init__(self, machine: Machine, *options: str, prefix: Sequence[str] = ()) -> None:
        self._machine, self._prefix = machine, prefix
        self._options = ("-q", *_OPTIONS, *options)

    def get(self, *arguments: str) -> str:
        return self._run("apt-get", "--yes", *arguments)

    def plan(self, names: Sequence[str]) -> list[Record]:
        """Returns the packages that must be installed or upgraded for these absent ones."""
        try:
            records = self._simulate(*names)
        except InstallError:
            self._require_known(names)
            raise
        # apt takes a virtual package's provider, but dpkg would never list the name as installed.
        if others := set(names) - {record["Package"] for record in records}:
            self._require_known(sorted(others))
        return records

    def plan_repair(self, half_installed: Sequence[str]) -> list[Record]:
        """Returns the packages that an interrupted installation still needs."""
        return self._simulate(*self._repair_arguments(half_installed))

    def repair(self, half_installed: Sequence[str]) -> None:
        self.get("install", "--no-remove", *self._repair_arguments(half_installed))

    def _repair_arguments(self, half_installed: Sequence[str]) -> list[str]:
        """apt unpacks a package again only if it is named, and then adds nothing by itself."""
        if not half_installed:
            return ["--fix-broken"]
        lacking = [record["Package"] for record in self._simulate("--fix-broken")]
        return ["--fix-broken", "--reinstall", *half_installed, *lacking]

    def _simulate(self, *arguments: str) -> list[Record]:
        said = self.get("install", "--simulate", "--no-remove", *arguments)
        chosen = [f"{name}={version}" for name, version in _PLANNED.findall(said)]
        records = read_records(self._run("apt-cache", "show", *chosen)) if chosen else []
        return list({identity(each): each for each in records if "Filename" in each}.values())

    def _require_known(self, names: Sequence[str]) -> None:
        known = set(self._run("apt-cache", "pkgnames").split())
        unknown = [f"{name!r}{self._hint(name, known)}" for name in names if name not in known]
        if unknown:
            raise InstallError(f"the board's apt sources have no package {', nor '.join(unknown)}")

    def _hint(self, name: str, known: set[str]) -> str:
        provides = self._run("apt-cache", "showpkg", name).partition("Reverse Provides:")[2]
        guesses = [each for each in (*provides.split()[:1], f"python3-{name}") if each in known]
        guesses = guesses or difflib.get_close_matches(name, known, n=2, cutoff=0.8)
        return f" (did you mean {' or '.join(map(repr, guesses))}?)" if guesses else ""

    def _run(self, program: str, *arguments: str) -> str:
        command = (*self._prefix, program, *self._options, *arguments)
        return self._machine.run(*command, shown_as=" ".join((program, *arguments))[:200])


def read_records(text: str) -> list[Record]:
    records = (dict(_FIELD.findall(stanza)) for stanza in text.split("\n\n"))
    return [record for record in records if "Package" in record]


def records_text(records: Sequence[Record]) -> str:
    return "\n".join("".join(f"{k}: {v}\n" for k, v in record.items()) for record in records)


def identity(record: Record) -> str:
    return f"{record['Package']}_{record['Architecture']}"


def require_room(names: Sequence[str], plan: Sequence[Record], free_bytes: int) -> None:
    """The files lie on the card while they are installed, and twice while they arrive."""
    files = sum(int(record["Size"]) for record in plan)
    unpacked = sum(int(record.get("Installed-Size", 0)) for record in plan) * 1024
    if (needed := files + max(files, unpacked) + _SPARE_BYTES) > free_bytes:
        raise InstallError(
            f"installing {', '.join(names)} needs {needed / 1e6:,.0f} MB on the card, of which "
            f"{_SPARE_BYTES / 1e6:.0f} MB stay spare, but {free_bytes / 1e6:,.0f} MB are free"
        )
