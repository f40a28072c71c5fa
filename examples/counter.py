"""A scalar sensor. It numbers its readings, and the count follows the point from host to host.

Settings: `period_s`; `file`, which holds a number (default: the load average); `scale`.
"""

import json
import os
import time
from pathlib import Path


def main() -> None:
    settings = json.loads(os.environ.get("VSN_SETTINGS", "{}"))
    checkpoint = Path(os.environ.get("VSN_CHECKPOINT", "checkpoint"))
    count = int(checkpoint.read_text() or 0) if checkpoint.exists() else 0
    while True:
        count += 1
        print(json.dumps({"count": count, "value": read(settings)}), flush=True)
        save(checkpoint, count)
        time.sleep(settings.get("period_s", 1))


def read(settings: dict) -> float:
    if "file" not in settings:
        return round(os.getloadavg()[0], 2)
    return float(Path(settings["file"]).read_text()) * settings.get("scale", 1)


def save(checkpoint: Path, count: int) -> None:
    """By rename: a program is killed without notice, and must not leave half a file."""
    draft = checkpoint.with_name(checkpoint.name + ".new")
    draft.write_text(str(count))
    draft.replace(checkpoint)


if __name__ == "__main__":
    main()
