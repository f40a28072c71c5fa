"""Programs on virtual time, which behave as their `habit` setting says."""

import json
from collections.abc import Mapping
from pathlib import Path

from node_agent.clock import Alarm, Clock
from node_agent.programs.cache import ProgramCache
from node_agent.protocol.messages import PROGRAM_MISSING, Deploy, SandboxFeature
from node_agent.running import Listener

HABITS = ("counts", "counts", "complains", "sends files", "finishes", "crashes")
_PERIOD_S = 10


class HabitRunner:
    sandbox_features = SandboxFeature.RLIMIT
    packages: Mapping[str, str] = {}

    def __init__(self, folder: Path, clock: Clock) -> None:
        self.folder = folder
        self.cache = ProgramCache(folder)
        self._clock = clock

    def start(self, node: str, spec: Deploy, checkpoint: bytes, listener: Listener) -> "_Run":
        if self.cache.read(spec.program) is None:
            raise OSError(PROGRAM_MISSING)
        return _Run(self._clock, json.loads(spec.settings)["habit"], checkpoint, listener)


class _Run:
    def __init__(self, clock: Clock, habit: str, checkpoint: bytes, listener: Listener) -> None:
        self._habit, self._listener = habit, listener
        self._count = int(checkpoint or 0)
        self._alarm = Alarm(clock, self._step)
        self.resume()

    def checkpoint(self) -> bytes:
        return str(self._count).encode()

    def resume(self) -> None:
        self._alarm.set(0.1)

    def halt(self) -> None:
        self._alarm.cancel()

    stop = halt

    def _step(self) -> None:
        self._count += 1
        self._listener.on_sample(str(self._count))
        if self._habit in ("finishes", "crashes"):
            self._listener.on_exit("it crashed" if self._habit == "crashes" else "")
            return
        self._alarm.set(_PERIOD_S)
        if self._habit == "complains":
            self._listener.on_log([f"complaint {self._count}"])
        elif self._habit == "sends files":
            self._listener.on_file(f"{self._count}.bin", 200, lambda: bytes(200))
