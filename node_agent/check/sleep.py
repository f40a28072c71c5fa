"""Checks the board's way down, and has the running agent prove it."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from node_agent import console
from node_agent.check.finding import Finding
from node_agent.config import Config
from node_agent.console import SleepState
from node_agent.down.config import SleepConfig
from node_agent.down.ways import way_of
from node_agent.protocol.messages import Readiness

_PROVE = "vsn-agent check --sleep, while somebody can reach the board's power"
_GUIDE = "see docs/sleep-setup.md"
_POLL_S, _PATIENCE_S = 0.2, 120


def findings(config: Config, sleep: SleepConfig, root: Path, *, prove: bool) -> Iterator[Finding]:
    way = way_of(sleep, root)
    try:
        way.verify()
    except OSError as error:
        yield Finding("FAIL", "sleep", str(error), _GUIDE)
        return
    try:
        state = console.ask(config, wants_trial=prove)
    except OSError as error:
        yield Finding("FAIL", "sleep", str(error))
        return
    if not (state and state.sleep):
        fact = f"no agent runs with this [sleep] table, so {sleep.way} is not in use"
        yield Finding("FAIL" if prove else "warn", "sleep", fact, "systemctl restart vsn-agent")
    elif not prove:
        yield from _standing(state.sleep, sleep, is_required=False)
    elif state.sleep.refusal:
        yield Finding("FAIL", "sleep", f"the agent starts no trial: {state.sleep.refusal}")
    elif sleep.way == "timer":
        fact = (
            f"the power goes off now, for {way.trial_s:.0f} s. This check cannot wait for that: "
            "when the board is back, `vsn-agent check` gives the result"
        )
        yield Finding("warn", "sleep", fact)
    else:
        yield Finding("ok", "sleep", f"trying {sleep.way} for {way.trial_s:.0f} s")
        if result := _result(config, way.trial_s + _PATIENCE_S):
            yield from _standing(result, sleep, is_required=True)
        else:
            fact = "the agent has not come back from its trial"
            yield Finding("FAIL", "sleep", fact, "see journalctl -u vsn-agent")


def _result(config: Config, within_s: float) -> SleepState | None:
    """This process is suspended too, and may find that its time has run out meanwhile."""
    for _ in range(round(within_s / _POLL_S)):
        time.sleep(_POLL_S)
        began = time.monotonic()
        with contextlib.suppress(OSError):
            if (state := console.ask(config)) and state.sleep and not state.sleep.is_leaving:
                return state.sleep
        if (within_s := within_s - min(time.monotonic() - began, console.TIMEOUT_S)) < 0:
            break
    return None


def _standing(state: SleepState, sleep: SleepConfig, *, is_required: bool) -> Iterator[Finding]:
    if state.is_leaving:
        yield Finding("warn", "sleep", "the board is going down, and it may be too late to stop it")
    elif state.readiness == Readiness.READY:
        fact = f"{sleep.way} is proven, with {state.wake_s:.0f} s from the alarm to a running agent"
        yield Finding("ok", "sleep", fact)
        yield Finding("ok", "sleep", f"this check keeps the board up for {state.hold_s:g} s")
    else:
        has_failed = state.readiness == Readiness.FAILED
        fact = f"{sleep.way} {'has failed' if has_failed else 'is not proven'}: {state.reason}"
        remedy = f"mend that, and run {_PROVE}" if has_failed else _PROVE
        yield Finding("FAIL" if is_required else "warn", "sleep", f"it stays up; {fact}", remedy)
