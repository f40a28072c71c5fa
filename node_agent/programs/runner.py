"""Runs tenants' programs, and starts them again when they crash."""

import asyncio
import contextlib
import os
import stat
import tempfile
from pathlib import Path

from node_agent.clock import Alarm
from node_agent.programs.cache import CACHE_BYTES, ProgramCache
from node_agent.programs.cgroups import CgroupTree
from node_agent.programs.meter import Meter
from node_agent.programs.process import Process
from node_agent.programs.sandbox import Sandbox
from node_agent.programs.workspace import Workspace
from node_agent.protocol.messages import PROGRAM_MISSING, Deploy, Guard
from node_agent.running import Listener

BACKOFF_S = (0.25, 0.5, 1.0, 2.0)  # one crash more than this in a row, and the program has failed
STEADY_S = 60  # a run this long ends a row of crashes


class ProgramRunner:
    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        cache_dir: Path,
        work_dir: Path,
        *,
        python: str | None = None,
        cache_bytes: int = CACHE_BYTES,
        allow_unconfined: bool = False,
        sandbox: Sandbox | None = None,
    ) -> None:
        self.cache = ProgramCache(cache_dir, cache_bytes)
        self.sandbox = sandbox or Sandbox(python, CgroupTree.claim())
        self._loop = loop
        self._work_dir = work_dir.absolute()
        self._allow_unconfined = allow_unconfined
        self._stand_in: Path | None = None

    @property
    def guards(self) -> Guard:
        return self.sandbox.guards

    @property
    def is_confining(self) -> bool:
        """Whether a program is kept from the agent's files. Landlock alone cannot hold root."""
        return Guard.USER in self.guards or (Guard.LANDLOCK in self.guards and os.geteuid() != 0)

    def start(self, node: str, spec: Deploy, checkpoint: bytes, listener: Listener) -> "Program":
        if not (self.is_confining or self._allow_unconfined):
            raise OSError("this node cannot isolate programs; see `vsn-agent check`")
        if (code := self.cache.read(spec.program)) is None:
            raise OSError(PROGRAM_MISSING)
        workspace = Workspace(self._reachable_work_dir(), node, spec, Guard.USER in self.guards)
        try:
            workspace.furnish(code, checkpoint)
            return Program(self._loop, self.sandbox, workspace, spec, checkpoint, listener)
        except (OSError, ValueError) as error:
            workspace.remove()
            raise OSError(f"cannot start the program: {error}") from error

    def close(self) -> None:
        if self._stand_in:
            with contextlib.suppress(OSError):
                self._stand_in.rmdir()

    def _reachable_work_dir(self) -> Path:
        """A program's user has to be able to walk down to its folder."""
        self._work_dir.mkdir(parents=True, exist_ok=True, mode=0o711)
        path = (self._work_dir, *self._work_dir.parents)
        if Guard.USER not in self.guards or all(p.stat().st_mode & stat.S_IXOTH for p in path):
            return self._work_dir
        if self._stand_in is None:
            self._stand_in = Path(tempfile.mkdtemp(prefix="vsn-work-"))
            self._stand_in.chmod(0o711)
        return self._stand_in


class Program:
    """One point's program, through its restarts. One that exits with 0 is done, and rests."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        sandbox: Sandbox,
        workspace: Workspace,
        spec: Deploy,
        checkpoint: bytes,
        listener: Listener,
    ) -> None:
        self._loop, self._sandbox, self._spec, self._listener = loop, sandbox, spec, listener
        self._workspace: Workspace | None = workspace
        self._checkpoint = checkpoint
        self._meter = Meter(loop, spec.rate_bps, listener)
        self._crashes = 0
        self._restart = Alarm(loop, self._start_again)
        self._process: Process | None = self._spawn()

    def checkpoint(self) -> bytes:
        if self._workspace:
            try:
                self._checkpoint = self._workspace.read_checkpoint() or self._checkpoint
            except ValueError as error:
                self._listener.on_crash(str(error), gave_up=False)
        if self._process:
            self._process.output.read()
        return self._checkpoint

    def stop(self) -> None:
        self._restart.cancel()
        if process := self._process:
            self.checkpoint()  # in case the kill catches the program rewriting it
            self._process = None
            process.kill()
        if workspace := self._workspace:
            self.checkpoint()
            self._workspace = None
            workspace.remove()

    def _spawn(self) -> Process:
        assert self._workspace is not None
        return Process(
            self._loop, self._sandbox, self._workspace, self._spec, self._meter.take, self._exited
        )

    def _start_again(self) -> None:
        try:
            self._process = self._spawn()
        except OSError as error:
            self._crashed(f"cannot start the program: {error}")

    def _exited(self, error: str) -> None:
        process, self._process = self._process, None
        self._meter.end(keep_last=not error)
        if process and self._loop.time() - process.started_at >= STEADY_S:
            self._crashes = 0
        if error:
            self._crashed(error)

    def _crashed(self, error: str) -> None:
        gave_up = self._crashes == len(BACKOFF_S)
        if not gave_up:
            self._restart.set(BACKOFF_S[self._crashes])
        self._crashes += 1
        self._listener.on_crash(error, gave_up)
