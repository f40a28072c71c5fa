"""Finished runs, a file each, so that a sweep can be interrupted and extended."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path

from controller.simulation.experiments.fingerprint import fingerprint
from controller.simulation.experiments.run import Result, Run


class Store:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder

    def load(self, run: Run) -> Result | None:
        """A file that a power cut has damaged counts as missing."""
        try:
            stored = json.loads(self._path(run).read_bytes())
            result: Result = stored["result"]
            return result if result.keys() == Result.__required_keys__ else None
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def save(self, run: Run, result: Result) -> None:
        path = self._path(run)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        try:
            partial.write_text(json.dumps({"run": asdict(run), "result": result}), encoding="utf-8")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, run: Run) -> Path:
        settings = json.loads(json.dumps(asdict(run)), parse_int=float)  # 10 J is 10.0 J
        key = json.dumps([settings, fingerprint(run.strategy)])
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        return (
            self._folder / f"s{run.case.scale}-{run.sinks}-{run.seed}-{run.strategy}-{digest}.json"
        )
