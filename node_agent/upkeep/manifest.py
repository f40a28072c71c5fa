"""The manifest of an update: the agent and configuration that one node is to run.

It travels as an Ed25519 signature and then JSON. A node reads nothing in it unverified.
"""

import json
import tomllib
from pathlib import Path
from typing import NamedTuple

from node_agent.upkeep.ed25519 import SIGNATURE_BYTES, is_signed

KEY_FILE = "update-key.toml"  # beside the configuration that was installed by cable
CONTEXT = b"vsn update manifest 1\0"  # signed with it, so that the signature means nothing else
BASE_DIGITS = 16


class Manifest(NamedTuple):
    site: str
    node: str
    serial: int  # rises with each update that the deployment signs
    agent: str  # its `image.digest`
    config: str  # the text of agent.toml
    # The SHA-256 of each payload that gives the agent, by the first `BASE_DIGITS` of the agent that
    # it is a difference from. The one under "" needs none.
    payloads: dict[str, str]

    def encode(self) -> bytes:
        return json.dumps(self._asdict(), separators=(",", ":")).encode()


def unverified(signed: bytes) -> Manifest | None:
    """What a manifest says, whoever signed it. None if it cannot be read."""
    try:
        found = json.loads(signed[SIGNATURE_BYTES:])
        return Manifest(*(found[name] for name in Manifest._fields))
    except (ValueError, TypeError, KeyError):
        return None


def verified(signed: bytes, key_file: Path, site: str, node: str, least_serial: int) -> Manifest:
    """Raises OSError unless the manifest is the deployment's, for this node, and not outdated."""
    try:
        trust = tomllib.loads(key_file.read_text())
        key, least_serial = bytes.fromhex(trust["key"]), max(least_serial, trust["least_serial"])
    except (OSError, ValueError, TypeError, KeyError):
        advice = "install its folder from `vsn deploy config` by cable"
        raise OSError(f"the node has no usable {KEY_FILE}; {advice}") from None
    signature, text = signed[:SIGNATURE_BYTES], signed[SIGNATURE_BYTES:]
    if not is_signed(key, signature, CONTEXT + text):
        raise OSError("the update is not signed with the key of this node's deployment")
    if (manifest := unverified(signed)) is None:
        raise OSError("the update's manifest is of a kind that this agent cannot read")
    if (manifest.site, manifest.node) != (site, node):
        raise OSError(f"the update is for node {manifest.node} of the site {manifest.site}")
    if manifest.serial < least_serial:
        raise OSError("the update is older than what the node has; sign a new one")
    return manifest
