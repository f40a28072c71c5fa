"""Importing a list of positions that a test has made."""

import json
import tomllib

from controller.inputs.positions.importing import Hints, import_site


def imported(folder, content, sinks=("b",), **hints):
    """Each node's keys by its id, and the warnings as one text."""
    path, warnings = folder / "list", []
    content = content if isinstance(content, str | bytes) else json.dumps(content)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    nodes = tomllib.loads(import_site(path, sinks, "lab", Hints(**hints), warnings.append))["nodes"]
    return {node.pop("id"): node for node in nodes}, "\n".join(warnings)
