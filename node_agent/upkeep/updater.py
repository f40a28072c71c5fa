"""Takes an update: verifies its manifest, collects its payload, fills a slot and switches to it.

Each answer follows from the manifest and the SD card. So after any outage the controller offers
the manifest again, and learns where to go on.
"""

import hashlib
import os
from pathlib import Path

import structlog

from node_agent import slots
from node_agent.durable import write_durably
from node_agent.protocol.limits import MAX_PAYLOAD_BYTES, UPDATE_STARTS
from node_agent.protocol.messages import Code, Progress, Stage
from node_agent.upkeep.manifest import BASE_DIGITS, Manifest, verified
from node_agent.upkeep.system import System

_SERIAL = "serial"  # of the latest manifest that was confirmed; it outlasts a new installation
_DIGEST_DIGITS = 64
_BLOCK_BYTES = 4096
_WENT_BACK = "the node did not rejoin on the update, and went back; `vsn node log` may say why"


class Updater:
    def __init__(self, site: str, node: str, system: System) -> None:
        self._site, self._node, self._system = site, node, system
        self._own = own = system.installation()
        with own.program.open("rb") as file:
            file.seek(-_DIGEST_DIGITS, os.SEEK_END)
            self._agent = file.read().decode(errors="replace")
        self._log = structlog.get_logger(__name__).bind(node=node)
        self._job = 0
        self._manifest: Manifest | None = None
        self._installing: Progress | None = None
        own.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # After a power cut, ext4 may give a file its new length but zeros in its last block.
        for path in own.folder.glob("*.payload"):
            if hashlib.sha256(so_far := path.read_bytes()).hexdigest() != path.stem:
                os.truncate(path, max(len(so_far) - _BLOCK_BYTES, 0))

    def offer(self, job: int, signed: bytes) -> Progress:
        if self._installing and self._installing.stage == Stage.BUSY:
            return self._installing
        own, self._manifest, self._installing = self._own, None, None
        manifest = verified(signed, own.key_file, self._site, self._node, self._serial())
        if slots.cache_dir(manifest.config) != slots.cache_dir(own.config.read_text("utf-8-sig")):
            raise OSError("an update cannot change cache_dir, which holds the checkpoints; use SSH")
        self._manifest, self._job = manifest, job
        return self._progress(self._manifest)

    def receive(self, chunk: Code) -> int:
        """Take a chunk if it is the next one. Returns how many bytes of the payload are here."""
        path = self._payload(self._offered())
        if path is None or path.stem != chunk.program or chunk.size > MAX_PAYLOAD_BYTES:
            raise OSError("the manifest does not ask for this payload")
        with path.open("ab") as file:  # with no fsync: its hash shows any damage
            if file.tell() == chunk.offset and chunk.offset + len(chunk.data) <= chunk.size:
                file.write(chunk.data)
            return file.tell()

    def install(self, trial_s: int) -> Progress:
        manifest = self._offered()
        if self._installing:
            return self._installing
        if (progress := self._progress(manifest)).stage == Stage.NEEDS_PAYLOAD:
            self._remove_payloads()  # all of it has been sent, so it is damaged
            return self._progress(manifest)
        if progress.stage != Stage.READY:
            return progress
        slot = self._own.folder / ("b" if self._own.slot == "a" else "a")
        slot.mkdir(exist_ok=True)
        write_durably(slot / slots.CONFIG, manifest.config.encode())

        def on_built(is_built: bool, said: str) -> None:
            try:
                if not is_built:
                    raise OSError((said.strip().splitlines() or ["its process was killed"])[-1])
                self._switch_to(slot, manifest.serial, trial_s)
            except OSError as error:
                self._installing = Progress(Stage.FAILED, f"cannot install the update: {error}")

        if payload := self._payload(manifest):
            self._installing = Progress(Stage.BUSY)
            self._system.build(payload, manifest.agent, slot / slots.PROGRAM, on_built)
        else:
            write_durably(slot / slots.PROGRAM, self._own.program.read_bytes())
            self._installing = Progress(Stage.BUSY)
            on_built(True, "")
        return self._installing

    def confirm(self) -> Progress:
        """Keep the update that is on trial. The command itself proves that the link works."""
        manifest, state = self._offered(), self._state()
        if state.is_trying(self._own.slot):
            self._raise_serial(state.serial)
            kept = slots.State(state.factory, state.trial, state.trial_fingerprint)
            slots.write_state(self._own.folder, kept)
            self._system.end_trial()
            self._remove_payloads()
            self._log.info("agent.update_kept", serial=state.serial)
        if manifest.serial < self._serial():
            raise OSError("the update is older than the one that was on trial; sign a new one")
        return self._progress(manifest)

    def _progress(self, manifest: Manifest) -> Progress:
        state = self._state()
        if state.is_trying(self._own.slot):
            return Progress(Stage.ON_TRIAL)
        payload = self._payload(manifest)
        if payload is None and self._own.config.read_bytes() == manifest.config.encode():
            self._raise_serial(manifest.serial)
            return Progress(Stage.DONE)
        if state.trial and state.job == self._job:
            return Progress(Stage.FAILED, _WENT_BACK)
        if payload is None:
            return Progress(Stage.READY)
        self._remove_payloads(but=payload)
        so_far = payload.read_bytes() if payload.exists() else b""
        if hashlib.sha256(so_far).hexdigest() == payload.stem:
            return Progress(Stage.READY)
        return Progress(Stage.NEEDS_PAYLOAD, payload.stem, len(so_far))

    def _switch_to(self, slot: Path, serial: int, trial_s: int) -> None:
        """The one write of the state is the switch."""
        own, state = self._own, self._state()
        if not own.slot:
            state = slots.State(slots.fingerprint(own.program, own.config))
        state = state._replace(
            trial=slot.name,
            trial_fingerprint=slots.fingerprint(slot / slots.PROGRAM, slot / slots.CONFIG),
            starts_left=UPDATE_STARTS,
            trial_s=trial_s,
            job=self._job,
            serial=serial,
        )
        slots.write_state(own.folder, state)
        self._log.info("agent.update_installed", serial=serial)
        self._system.restart()

    def _offered(self) -> Manifest:
        if self._manifest is None:
            raise OSError("no update has been offered")
        return self._manifest

    def _state(self) -> slots.State:
        return slots.read_state(self._own.folder)

    def _payload(self, manifest: Manifest) -> Path | None:
        """The file for the smallest payload that serves. None if the agent stays the same."""
        if manifest.agent == self._agent:
            return None
        digest = manifest.payloads.get(self._agent[:BASE_DIGITS]) or manifest.payloads[""]
        return self._own.folder / f"{digest}.payload"

    def _remove_payloads(self, but: Path | None = None) -> None:
        for path in set(self._own.folder.glob("*.payload")) - {but}:
            path.unlink()

    def _serial(self) -> int:
        path = self._own.folder / _SERIAL
        try:
            return int(path.read_bytes()) if path.exists() else 0
        except ValueError:
            raise OSError(f"{path} is damaged; delete it on the board") from None

    def _raise_serial(self, serial: int) -> None:
        if serial > self._serial():
            write_durably(self._own.folder / _SERIAL, b"%d" % serial)
