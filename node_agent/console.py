"""A local Unix socket on which the running agent reports its state to `vsn-agent check`.

The socket is abstract, so it leaves no file behind, and its name is free again once the agent
is gone. That also makes it the lock against a second agent. On a board that can go down, a
call on a second socket asks for a trial of that, and gets the same report. On a board with an
`activate` hook, a call on a third has the power of its sensors kept on until the caller hangs up.
"""

import asyncio
import contextlib
import enum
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


class Call(enum.Enum):
    """What a caller wants besides the report, as the end of the socket's name."""

    STATE = b""
    TRIAL = b"-trial"
    POWER = b"-power"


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
    hook_error: str = ""  # of the `activate` hook that this call has asked for


class Console:
    def __init__(self, config: Config) -> None:
        """Bind the socket. Raises OSError if the same agent runs already."""
        self._listeners: dict[socket.socket, Call] = {}
        offered = {
            Call.STATE: True,
            Call.TRIAL: config.board.sleep,
            Call.POWER: config.board.hooks.activate,
        }
        for call in (call for call in Call if offered[call]):
            listener = socket.socket(socket.AF_UNIX)
            try:
                listener.bind(_address(config, call))
                listener.listen()
            except OSError as error:
                listener.close()
                is_lock = call is Call.STATE and not config.is_trial
                if is_lock and (other := ask(config, _is_trusted)):
                    raise OSError(
                        f"node {config.node} is already served on this board, by process "
                        f"{other.process}; stop that first"
                    ) from None
                log.warning("console.unavailable", node=config.node, reason=error.strerror)
                return
            self._listeners[listener] = call

    @contextlib.contextmanager
    def answering(
        self, state: Callable[[Call], AgentState], release_power: Callable[[], None]
    ) -> Iterator[None]:
        """`release_power` is called once all who have asked for the power have hung up."""
        holders: set[socket.socket] = set()

        def answer(listener: socket.socket) -> None:
            call = self._listeners[listener]
            with contextlib.suppress(OSError), listener.accept()[0] as caller:
                if not _is_trusted(caller):
                    return
                if call is Call.POWER:
                    holders.add(holder := caller.dup())
                    loop.add_reader(holder, on_hang_up, holder)
                caller.send(json_codec.dump(state(call)), socket.MSG_DONTWAIT)
                caller.shutdown(socket.SHUT_WR)

        def on_hang_up(holder: socket.socket) -> None:
            loop.remove_reader(holder)
            holders.remove(holder)
            holder.close()
            if not holders:
                release_power()

        loop = asyncio.get_running_loop()
        for listener in self._listeners:
            listener.setblocking(False)
            loop.add_reader(listener, answer, listener)
        try:
            yield
        finally:
            for each in [*self._listeners, *holders]:
                loop.remove_reader(each)
            for holder in holders:
                holder.close()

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
        return _call(line, config, Call.TRIAL if wants_trial else Call.STATE, accept)


@contextlib.contextmanager
def holding_power(config: Config) -> Iterator[AgentState | None]:
    """As `ask`, and the agent keeps on what its `activate` hook powers until the block ends."""
    with socket.socket(socket.AF_UNIX) as line:
        yield _call(line, config, Call.POWER, bool)


def _call(
    line: socket.socket, config: Config, call: Call, accept: Callable[[socket.socket], bool]
) -> AgentState | None:
    line.settimeout(TIMEOUT_S)
    try:
        line.connect(_address(config, call))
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


def _address(config: Config, call: Call) -> bytes:
    state_dir = "" if config.is_trial else config.board.programs.cache_dir.resolve()
    uplink = getattr(config.uplink, "address", config.uplink)
    owner = f"{config.site}\0{config.node}\0{uplink}\0{state_dir}"
    name = hashlib.sha256(os.fsencode(owner)).hexdigest()[:32]
    return b"\0vsn-agent-" + name.encode() + call.value


def _is_trusted(peer: socket.socket) -> bool:
    _, user, _ = _PEER.unpack(peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))
    return user in (0, os.geteuid())
