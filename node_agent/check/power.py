"""Switches on what the `activate` hook powers, for as long as the check needs it.

A running agent is asked to do that, since only it knows when the `sleep` hook may run again.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from node_agent import console
from node_agent.config import Config
from node_agent.hooks import run_hook

SERVICE_CGROUP = "sys/fs/cgroup/system.slice/vsn-agent.service"


@contextlib.contextmanager
def powered(config: Config, root: Path) -> Iterator[bool]:
    """Yields whether the power is on. Raises OSError if a hook fails."""
    with contextlib.ExitStack() as stack:
        try:
            state = stack.enter_context(console.holding_power(config))
        except OSError:  # the check of the service says why
            yield False
            return
        if state and state.hook_error:
            raise OSError(state.hook_error)
        if state or _may_have_agent(config, root):
            yield state is not None and not (state.sleep and state.sleep.is_leaving)
            return
    hooks = config.board.hooks
    try:
        run_hook("activate", hooks.activate, hooks.timeout_s)
        yield True
    finally:
        if not _may_have_agent(config, root):  # one that has started has run this itself
            run_hook("sleep", hooks.sleep, hooks.timeout_s)


def _may_have_agent(config: Config, root: Path) -> bool:
    """One of an earlier release, or with another configuration, shows only as the service."""
    try:
        return (root / SERVICE_CGROUP).exists() or console.ask(config) is not None
    except OSError:
        return True
