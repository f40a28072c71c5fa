"""A runner on virtual time. Every program counts once a second, from its checkpoint."""

from node_agent.clock import Alarm
from node_agent.programs.cache import ProgramCache
from node_agent.protocol.messages import PROGRAM_MISSING, SandboxFeature


class CountingRunner:
    sandbox_features = SandboxFeature.RLIMIT
    packages = {}  # noqa: RUF012

    def __init__(self, folder, clock):
        self.cache = ProgramCache(folder)
        self.clock = clock
        self.refusal = ""
        self.runs = []

    def start(self, node, spec, checkpoint, listener):
        if self.refusal:
            raise OSError(self.refusal)
        if (code := self.cache.read(spec.program)) is None:
            raise OSError(PROGRAM_MISSING)
        self.runs.append(self.launch(self.clock, spec, code, int(checkpoint or 0), listener))
        return self.runs[-1]

    def launch(self, *arguments):
        return Counter(*arguments)


class Counter:
    def __init__(self, clock, spec, code, count, listener):
        self.spec, self.code, self.count, self.listener = spec, code, count, listener
        self._clock = clock
        self._alarm = Alarm(clock, self._tick)
        self.resume()

    def checkpoint(self):
        return str(self.count).encode()

    def halt(self):
        self._alarm.cancel()

    def resume(self):
        self._alarm.set(0.3)

    stop = halt

    def exit(self, error=""):
        self.halt()
        self.listener.on_exit(error)

    def send_file(self, name, content):
        self.listener.on_file(name, len(content), lambda: content)

    def keep_crashing(self, error):
        self.resume = lambda: self._clock.call_later(0, lambda: self.exit(error))
        self.exit(error)

    def _tick(self):
        self._alarm.set(1)
        self.count += 1
        self.listener.on_sample(str(self.count))
