"""A local Unix socket on which the running agent reports its state to `vsn-agent check`.

The socket is abstract, so it leaves no file behind, and its name is free again once the agent
is gone. That also makes it the lock against a second agent. On a board that can go down, a
call on a second socket asks for a trial of that, and gets the same report.
"""

import asyncio
import contextlib
import hashlib
import os
import socket
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import structlog

from node_agent.config import Config
from node_agent.protocol import json_codec
from node_agent.protocol.messages import Fault, JoinStatus

TIMEOUT_S = 10  # a hook may block the agent for 5 s
_PEER = struct.Struct("iII")  # struct ucred

log = structlog.get_logger(__name__)


@dataclass(frozen=True)
class SleepState:
    readiness: int  # a `Readiness`, whatever holds the board up
    reason: str  # why it is not ready
    wake_s: float
    hold_s: float
    is_leaving: bool
    refusal: str = ""  # of the trial that this call has asked for


@dataclass(frozen=True)
class AgentState:
    """The agent's reply on the socket. Its field names are shared with other releases."""

    version: str
    process: int
    link_problem: str = ""
    answered_s: float | None = None  # since a controller last answered a ping
    standing: JoinStatus | None = None  # join status; None if only the fallback ping was answered
    errors: tuple[Fault, ...] = ()
    sleep: SleepState | None = None  # None without a [sleep] table


class Console:
    def __init__(self, config: Config) -> None:
        """Bind the socket. Raises OSError if the same agent runs already."""
        self._listeners: dict[socket.socket, bool] = {}  # whether a call asks for a trial
        for wants_trial in (False, True) if config.board.sleep else (False,):
            listener = socket.socket(socket.AF_UNIX)
            try:
                listener.bind(_address(config, wants_trial))
                listener.listen()
            except OSError as error:
                listener.close()
                if not (config.is_trial or wants_trial) and (other := ask(config, _is_trusted)):
                    raise OSError(
                        f"node {config.node} is already served on this board, by process "
                        f"{other.process}; stop that first"
                    ) from None
                log.warning("console.unavailable", node=config.node, reason=error.strerror)
                return
            self._listeners[listener] = wants_trial

    @contextlib.contextmanager
    def answering(self, state: Callable[[bool], AgentState]) -> Iterator[None]:
        """`state` is told whether the caller asks for a trial of the way down."""

        def answer(listener: socket.socket) -> None:
            with contextlib.suppress(OSError), listener.accept()[0] as caller:
                if _is_trusted(caller):
                    reply = json_codec.dump(state(self._listeners[listener]))
                    caller.send(reply, socket.MSG_DONTWAIT)

        loop = asyncio.get_running_loop()
        for listener in self._listeners:
            listener.setblocking(False)
            loop.add_reader(listener, answer, listener)
        try:
            yield
        finally:
            for listener in self._listeners:
                loop.remove_reader(listener)

    def close(self) -> None:
        """Lets another agent start, so the state must be on the SD card by now."""
        for listener in self._listeners:
            listener.close()


def ask(
    config: Config, accept: Callable[[socket.socket], bool] = bool, *, wants_trial: bool = False
) -> AgentState | None:
    """Get the running agent's state, or None if none runs. Raises OSError.

    Each call also makes the agent ping the controller, and hold its board up for a while.
    """
    with socket.socket(socket.AF_UNIX) as line:
        line.settimeout(TIMEOUT_S)
        try:
            line.connect(_address(config, wants_trial))
            if not accept(line):
                return None
            with line.makefile("rb") as stream:
                answer = stream.read()
        except ConnectionError:
            return None
        except TimeoutError:
            raise TimeoutError(f"the agent of node {config.node} runs, but hangs") from None
    if not answer:
        raise PermissionError(f"the agent of node {config.node} answers only root and its user")
    return json_codec.load(AgentState, answer)


def _address(config: Config, wants_trial: bool) -> bytes:
    state_dir = "" if config.is_trial else config.board.programs.cache_dir.resolve()
    uplink = getattr(config.uplink, "address", config.uplink)
    owner = f"{config.site}\0{config.node}\0{uplink}\0{state_dir}"
    name = hashlib.sha256(os.fsencode(owner)).hexdigest()[:32] + "-trial" * wants_trial
    return b"\0vsn-agent-" + name.encode()


def _is_trusted(peer: socket.socket) -> bool:
    _, user, _ = _PEER.unpack(peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))
    return user in (0, os.geteuid())
