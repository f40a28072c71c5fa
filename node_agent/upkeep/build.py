"""Builds an update's agent from the running one and a payload. A board runs it as a process."""

import os
import sys
from pathlib import Path

from node_agent.durable import write_durably
from node_agent.upkeep import delta, image


def build(running: Path, payload: Path, digest: str, target: Path) -> None:
    """Raises OSError unless the result is the agent with this digest."""
    former = image.read_zipapp(running)
    new = delta.apply(image.pack(former), payload.read_bytes())
    if image.digest(new) != digest:
        raise OSError("the payload does not give the agent that was signed")
    write_durably(target, image.zipapp(image.unpack(new), former))


def main() -> None:
    os.nice(10)
    running, payload, digest, target = sys.argv[1:]
    build(Path(running), Path(payload), digest, Path(target))
