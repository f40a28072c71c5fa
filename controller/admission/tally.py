"""The summary of a run."""

from dataclasses import dataclass, field

import numpy as np

from controller.admission.decision import Decision


@dataclass
class Tally:
    admitted: int = 0
    migrations: int = 0
    activations: int = 0
    fallbacks: int = 0
    decision_ms: list[float] = field(default_factory=list)

    def add(self, decision: Decision) -> None:
        self.admitted += decision.admitted
        self.migrations += len(decision.moves)
        self.activations += len(decision.woken)
        self.fallbacks += bool(decision.fallback)
        self.decision_ms.append(decision.elapsed_ms)

    def summary(self) -> dict[str, float]:
        times_ms = self.decision_ms or [0.0]
        return {
            "offered": len(self.decision_ms),
            "admitted": self.admitted,
            "migrations": self.migrations,
            "activations": self.activations,
            "fallbacks": self.fallbacks,
            "decision_ms_mean": round(float(np.mean(times_ms)), 4),
            "decision_ms_p99": round(float(np.percentile(times_ms, 99)), 4),
        }
