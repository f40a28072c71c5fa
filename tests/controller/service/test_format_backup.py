"""A state folder of release 0.1.0 is backed up before it is migrated."""

import contextlib
import gzip
import sqlite3
from pathlib import Path

import pytest

from controller.service.storage import backup, redo
from controller.service.storage.database import Database, StoreError
from node_agent.paced_clock import VirtualClock
from tests.support.disks import PoorDisk

RELEASE = Path(__file__).parents[2] / "fixtures/0.1.0"


@pytest.fixture
def state(tmp_path):
    (tmp_path / "state.db").write_bytes(gzip.decompress((RELEASE / "state.db.gz").read_bytes()))
    (tmp_path / "operator.token").write_text("secret\n")
    return tmp_path


def connected(folder):
    return contextlib.closing(sqlite3.connect(folder / "state.db", isolation_level=None))


def content(folder):
    with connected(folder) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0], set(connection.iterdump())


def backups(state):
    return [path.name for path in state.glob("backup*")]


def test_the_backup_is_the_old_folder_and_is_made_once(state, events):
    before, copy = content(state), state / "backup-format-1"
    for _ in range(2):
        Database(state).close()
    assert (content(copy), content(state)[0]) == (before, 2)
    assert (copy / "operator.token").read_text() == "secret\n"
    assert [(entry["event"], entry["format"], entry["backup"]) for entry in events] == [
        ("state.backing_up", 1, str(copy)),
        ("state.migrated", 2, str(copy)),
    ]


def test_a_new_folder_needs_none(tmp_path):
    Database(tmp_path).close()
    assert backups(tmp_path) == []


def test_without_room_for_it_nothing_is_migrated(state):
    before, disk = content(state), PoorDisk(VirtualClock(), state)
    disk.total = 300_000
    with pytest.raises(StoreError, match=r"not migrated.* needs 0\.\d MB, and 0\.\d MB are free"):
        Database(state, disk)
    assert (content(state), backups(state)) == (before, [])


def test_a_damaged_database_is_not_migrated(state):
    with connected(state) as connection:
        ((page,),) = connection.execute("SELECT rootpage FROM sqlite_schema WHERE name = 'events'")
    damaged = bytearray((state / "state.db").read_bytes())
    damaged[4096 * (page - 1) : 4096 * page] = b"\xff" * 4096
    (state / "state.db").write_bytes(damaged)
    with pytest.raises(StoreError, match=r"not migrated.*malformed; restore a backup"):
        Database(state)
    assert ((state / "state.db").read_bytes(), backups(state)) == (damaged, [])


@pytest.mark.parametrize("stage", ["backup", "migration"])
def test_an_interrupted_one_is_repeated_from_the_state_as_it_is_then(state, mocker, stage):
    if stage == "backup":
        stop = mocker.patch.object(backup, "sync_path", side_effect=KeyboardInterrupt)
        with pytest.raises(KeyboardInterrupt):
            Database(state)
        mocker.stop(stop)
    else:
        with connected(state) as connection:  # the migration stumbles at its last step
            connection.execute("CREATE TABLE file_parts (x)")
            with pytest.raises(StoreError, match="file_parts already exists"):
                Database(state)
            connection.execute("DROP TABLE file_parts")
    with connected(state) as connection:
        connection.execute("REPLACE INTO facts VALUES ('epoch', '77')")
    before = content(state)
    assert (before[0], (state / redo.FILE_NAME).exists()) == (1, False)
    Database(state).close()
    assert (content(state / "backup-format-1"), backups(state)) == (before, ["backup-format-1"])


def test_a_backup_can_shrink_though_its_source_cannot(state):
    backup.back_up(state, state / "copy")
    with connected(state) as source, connected(state / "copy") as copy:
        modes = [each.execute("PRAGMA auto_vacuum").fetchone()[0] for each in (source, copy)]
    assert modes == [0, 2]
