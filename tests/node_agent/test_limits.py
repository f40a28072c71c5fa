"""What counts against a program's limits, and what its log says when it hits one."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from node_agent.check.board import _folder
from node_agent.programs import launcher, memory, ram_disk
from node_agent.programs.cgroups import Cgroup, CgroupTree
from node_agent.programs.folder_size import FolderSize
from node_agent.programs.sandbox import Sandbox, User
from node_agent.protocol.messages import Handover, Remove, SandboxFeature
from tests.support.bench_node import BenchNode

CLONE = Path(__file__).parents[2]
MEMORY = "kB of memory, which is memory_kb plus the site's overhead"
# It waits for longer than a poll, so that the agent has measured it by the time that it speaks.
SURVIVE = "\nimport time; time.sleep(0.6); print('alive'); time.sleep(600)"


def outcome(node, task=1):
    return node.until(lambda: node.errors(task) or node.values(task))[0]


@pytest.mark.parametrize(
    "source",
    [
        "import mmap; untouched = mmap.mmap(-1, 500_000_000, mmap.MAP_PRIVATE)",
        "import os; shared = b'x' * 25_000_000; os.fork(); os.fork()",
    ],
    ids=["only allocated", "shared by forks"],
)
def test_only_memory_that_is_really_used_counts(node, source):
    node.start(1, source + SURVIVE, memory_kb=50_000)
    assert outcome(node) == "alive"


def test_a_child_that_has_not_executed_its_command_yet_does_not_double_the_memory(mocker):
    mocker.patch("node_agent.programs.memory._proportional_bytes", return_value=None)
    parent = memory.parse(b"PPid:\t1\nVmSize:\t 900 kB\nRssAnon:\t 100 kB\nRssFile:\t 50 kB\n")
    assert memory.used_bytes({7: parent, 8: parent | {b"PPid": 7}}) == 102_400
    assert memory.used_bytes({7: parent, 8: parent | {b"PPid": 7, b"RssFile": 0}}) == 204_800


def test_opencv_runs_within_what_it_uses_and_is_told_of_a_limit_below_that(tmp_path, events):
    sandbox = Sandbox(keep_python=True)
    source = "import cv2, numpy\nedges = cv2.Canny(numpy.ones((480, 640), 'uint8'), 50, 150)"
    with contextlib.closing(BenchNode(tmp_path, sandbox, allow_unconfined=True)) as node:
        node.start(1, source + SURVIVE, memory_kb=80_000)
        node.start(2, source + SURVIVE, memory_kb=12_000)
        assert outcome(node, 1) == "alive"
        assert outcome(node, 2).startswith(f"the program went over its 12,000 {MEMORY}")


def test_a_thread_pool_sees_only_a_few_of_a_large_hosts_cores(mocker):
    mocker.patch("os.sched_getaffinity", return_value=set(range(64)))
    narrow = mocker.patch("os.sched_setaffinity")
    launcher._narrow_cores()
    assert len(set(narrow.call_args.args[1])) == 4


def test_files_count_as_memory_and_the_next_run_has_only_its_checkpoint(node):
    source = """
        import os, pathlib, time, vsn
        print(*sorted(os.listdir()), pathlib.Path("checkpoint").read_text())
        if pathlib.Path("checkpoint").read_text() == "first":
            pathlib.Path("checkpoint").write_text("second")
            os.symlink(os.path.abspath(".lib"), "link")
            os.mkdir("frames")
            for n in range(6):
                pathlib.Path(f"frames/{n}").write_bytes(bytes(3_000_000))
        time.sleep(600)
    """
    node.start(1, source, handover=Handover(1, 0, b"first"), revision=1)
    node.until(lambda: len(node.values(1)) == 2)
    assert node.values(1)[1] == ".lib .outbox checkpoint program second"
    (note,) = node.until(lambda: node.notes(1, MEMORY))
    assert "; its files, which took 1" in note


def test_a_large_folder_is_measured_over_several_polls(tmp_path, mocker):
    mocker.patch("time.thread_time", itertools.count(step=1e-4).__next__)  # for each file
    (tmp_path / "the agent's").write_bytes(bytes(100_000))
    size = FolderSize(tmp_path)
    size.leave_out_present_files()
    for number in range(500):
        (tmp_path / str(number)).touch()
    size.update()
    assert 0 < size.used_bytes < 500 * 4096
    size.update()
    size.update()
    assert size.used_bytes == 500 * 4096
    for number in range(500):
        (tmp_path / str(number)).unlink()
    size.update()
    assert size.used_bytes == 0


FORKS = "for _ in range(20): os.fork() or time.sleep(600)"
THREADS = "for _ in range(20): threading.Thread(target=time.sleep, args=[600], daemon=True).start()"
LONG_FILE = "open('long', 'wb').write(bytes(5_000_000))"


@pytest.mark.parametrize(
    ("source", "is_caught", "limit"),
    [
        (FORKS, False, "16 processes and threads"),
        (THREADS, False, "16 processes and threads"),
        (THREADS, True, "16 processes and threads"),
        (LONG_FILE + "; os.remove('long')", False, "4,000,000 bytes for one file"),
        (LONG_FILE, True, "4,000,000 bytes for one file"),
        ("files = [open('program') for _ in range(300)]", False, "256 open files"),
    ],
    ids=["forks", "threads", "threads, caught", "file size", "file size, caught", "open files"],
)
def test_a_limit_that_is_hit_is_named(node, source, is_caught, limit):
    if "processes" in limit and SandboxFeature.USER not in node.runner.sandbox_features:
        pytest.skip("programs get no user of their own")
    if is_caught:
        source = f"try:\n    {source}\nexcept Exception:\n    time.sleep(600)"
    node.start(1, f"import os, threading, time\n{source}", memory_kb=100_000, revision=1)
    notes = node.until(lambda: node.notes(1, "the limit"))
    assert notes == [f"the program has reached the limit of {limit}"]


def test_a_user_id_is_not_given_out_again_while_a_dead_process_counts_against_it(sandbox):
    if SandboxFeature.USER not in sandbox.features:
        pytest.skip("programs get no user of their own")
    first = User()
    with subprocess.Popen(["/bin/true"], user=first.uid) as dead:
        os.waitid(os.P_PID, dead.pid, os.WEXITED | os.WNOWAIT)
        first.release()
        second = User()
        second.release()
    assert second.uid != first.uid


def test_a_cgroups_limits_are_named_and_it_lasts_as_long_as_the_files(tmp_path, mocker, events):
    """On plain files in the shape of a cgroup, which the test fills as the kernel would."""
    (tmp_path / "tree").mkdir()
    sandbox = Sandbox(cgroups=CgroupTree(tmp_path / "tree"))
    removals = mocker.spy(Cgroup, "remove")
    mocker.patch.object(Cgroup, "members", return_value=[])
    source = """
        import os, time
        print(os.getcwd())
        while not os.path.exists("end"):
            time.sleep(0.05)
        os.remove("end")
        os.kill(os.getpid(), 9)
    """
    with contextlib.closing(BenchNode(tmp_path, sandbox, allow_unconfined=True)) as node:
        node.start(1, source, revision=1)
        end = Path(outcome(node), "end")
        (cgroup,) = (tmp_path / "tree").iterdir()
        (cgroup / "cpu.stat").write_text("usage_usec 5000000\nthrottled_usec 1000000\n")
        (cgroup / "pids.current").write_text("16\n")
        node.until(lambda: node.notes(1, "cpu_mips of 72") and node.notes(1, "16 processes"))
        (cgroup / "memory.events").write_text("oom 1\noom_kill 1\n")
        end.touch()
        node.until(lambda: len(node.values(1)) == 2)
        end.touch()
        node.until(lambda: len(node.errors(1)) == 2)
        assert MEMORY in node.errors(1)[0]
        assert node.errors(1)[1] == "the program was ended by signal 9"
        removals.assert_not_called()
        node.command(Remove(task=1))
        removals.assert_called_once()


ON_A_SMALL_RAM_DISK = """
import json, pathlib, sys
from node_agent.programs.sandbox import Sandbox
from tests.support.bench_node import BenchNode

COUNTER = '''
    import itertools, os, pathlib, time
    for count in itertools.count():
        pathlib.Path("draft").write_text(str(count))
        os.rename("draft", os.environ["VSN_CHECKPOINT"])
        print(count)
        time.sleep(0.02)
'''
HOARDER = '''
    import pathlib, time
    for count in range(MEGABYTES):
        pathlib.Path(str(count)).write_bytes(bytes(1_000_000))
    time.sleep(0.6)
    print("kept")
    time.sleep(600)
'''
may_mount, folder = sys.argv[1] == "True", pathlib.Path(sys.argv[2])
node = BenchNode(folder, None if may_mount else Sandbox(), allow_unconfined=True)
node.start(1, COUNTER)
node.start(2, HOARDER.replace("MEGABYTES", "40" if may_mount else "12"), memory_kb=100_000)
said = node.until(lambda: node.errors(2) or node.values(2))[0]
seen = len(node.values(1))
node.until(lambda: len(node.values(1)) > seen or node.errors(1))
node.close()
print(json.dumps([said, node.errors(1), [path.name for path in (folder / "work").iterdir()]]))
"""


@pytest.mark.parametrize(
    ("may_mount", "said"),
    [
        (True, "kept"),
        (False, "the program's files went over 8,389 kB, which is half of this node's work_dir"),
    ],
    ids=["an agent that may mount", "one that may not"],
)
def test_a_hoarder_on_a_small_ram_disk_leaves_its_neighbour_alone(may_mount, said):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("this user may not mount")
    script = 'mount -t tmpfs -o size=16m,mode=711 small /mnt && exec "$@"'
    command = [sys.executable, "-c", ON_A_SMALL_RAM_DISK, str(may_mount), "/mnt"]
    output = subprocess.check_output(
        ["unshare", "--mount", "sh", "-c", script, "sh", *command], cwd=CLONE, text=True
    )
    hoarder, neighbours_errors, left_behind = json.loads(output.splitlines()[-1])
    assert (hoarder.partition(";")[0], neighbours_errors, left_behind) == (said, [], [])


def test_the_check_warns_of_a_small_ram_disk_that_the_agent_cannot_replace(tmp_path, mocker):
    mocker.patch("os.geteuid", return_value=1000)
    mocker.patch.object(ram_disk, "is_too_small", return_value=True)
    assert _folder(tmp_path, "work_dir").verdict == "warn"


def test_the_unit_mounts_the_ram_disk_that_the_agent_would():
    line = f"TemporaryFileSystem=/run/vsn-agent/work:{ram_disk.OPTIONS.decode()}"
    assert line in (CLONE / "deploy/systemd/vsn-agent.service").read_text()
