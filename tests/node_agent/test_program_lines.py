"""Each line from any thread or process of a program is one sample, or one line of its log."""

import asyncio
import contextlib
import os
import shutil
import textwrap
from collections import Counter

import pytest

from controller.inputs.programs import read_program
from node_agent.programs.pipes import MAX_UNFINISHED_LINES, LinePipe
from node_agent.programs.sandbox import Sandbox
from node_agent.programs.sitecustomize import frame
from node_agent.protocol.limits import MAX_SAMPLE_BYTES
from node_agent.protocol.messages import SandboxFeature
from tests.support.bench_node import BenchNode
from tests.support.folders import write_folder

AMPLE = {"revision": 1, "rate_bps": 1e8, "memory_kb": 200_000, "cpu_share": 1}
IMPORTS = "import multiprocessing, os, subprocess, sys, threading, time\n"
# The worker writes its whole line while its parent is in the middle of one.
INTERRUPTED = """
def work():
    print("worker", 21, file=sys.{stream})
    print("last", end="", file=sys.{stream})

if __name__ == "__main__":
    print("parent", end=" ", file=sys.{stream}, flush=True)
    {run}
    print(48, file=sys.{stream})
"""
START = "worker = {}(target=work); worker.start(); worker.join()"
WORKERS = {
    "thread": START.format("threading.Thread"),
    "fork": START.format("multiprocessing.get_context('fork').Process"),
    "spawn": START.format("multiprocessing.get_context('spawn').Process"),
    "os.fork": "os.wait() if os.fork() else (work(), os._exit(0))",
    "subprocess": "subprocess.run([sys.executable, '-c', "
    '\'import runpy, sys; runpy.run_path("program")["work"]()\'])',
}


def run(node, source):
    node.start(1, IMPORTS + textwrap.dedent(source), **AMPLE)
    node.until(lambda: any(each.done or each.error for each in node.troubles))
    node.until(lambda: node.agent.outbox.is_empty)
    assert not node.errors(1)
    return node.values(1)


@pytest.fixture
def without_seccomp_or_user(tmp_path, sandbox, events):
    """As a simulated node can be: there a program may open sockets, and /dev/stdout."""
    reduced = Sandbox(sandbox.python)
    reduced.features = SandboxFeature.RLIMIT
    with contextlib.closing(BenchNode(tmp_path, reduced, allow_unconfined=True)) as bench:
        yield bench


@pytest.mark.parametrize("worker", WORKERS)
def test_a_workers_lines_stay_apart_from_its_parents(node, worker):
    values = run(node, INTERRUPTED.format(stream="stdout", run=WORKERS[worker]))
    assert values == ["worker 21", "last", "parent 48"]


def test_a_process_starts_where_the_default_would_be_a_fork_server(node):
    """As it is from Python 3.14. An older one gets a copy of its package with that default."""
    source = """
        import os, pathlib, shutil, sys
        if sys.version_info < (3, 14):
            shutil.copytree(pathlib.Path(os.__file__).parent / "multiprocessing", "multiprocessing")
            context, default = pathlib.Path("multiprocessing/context.py"), "contexts['fork'])"
            assert default in context.read_text()
            context.write_text(context.read_text().replace(default, "contexts['forkserver'])"))
            sys.path.insert(0, os.getcwd())
        import multiprocessing
        print(multiprocessing.get_start_method(allow_none=True))  # so the program may still choose
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.Process(target=lambda: theirs.send("sent")).start()
        print(ours.recv())
    """
    node.start(1, source, **AMPLE)
    node.until(lambda: len(node.values(1)) == 2 or node.errors(1))
    assert (node.values(1), node.errors(1)) == (["None", "sent"], [])


def test_so_do_those_of_a_fork_servers_worker(without_seccomp_or_user):
    start = START.format("multiprocessing.get_context('forkserver').Process")
    source = "import tempfile; tempfile.tempdir = '/tmp'  # a socket's path must be short\n"
    values = run(without_seccomp_or_user, source + INTERRUPTED.format(stream="stdout", run=start))
    assert values == ["worker 21", "last", "parent 48"]


def test_so_do_lines_of_the_log(node):
    run(node, INTERRUPTED.format(stream="stderr", run=WORKERS["fork"]))
    assert [line.text for line in node.lines if not line.is_note] == [
        "worker 21",
        "last",
        "parent 48",
    ]


def test_a_shells_line_stays_apart_and_all_ways_of_writing_add_to_one_line(node):
    source = """
        print("a", end="")
        sys.stdout.buffer.write(b"b")
        os.system("echo shell")
        os.write(1, b"c\\n")
    """
    assert run(node, source) == ["shell", "abc"]


def test_the_longest_samples_of_several_workers_stay_whole(node):
    source = f"""
        for letter in "abc":
            if not os.fork():
                for _ in range(8):
                    print(letter * {MAX_SAMPLE_BYTES})
                os._exit(0)
        for _ in "abc":
            os.wait()
    """
    assert Counter(run(node, source)) == {letter * MAX_SAMPLE_BYTES: 8 for letter in "abc"}


def test_a_killed_workers_half_line_is_counted_while_the_program_runs_on(node):
    source = """
        import os, time
        if not os.fork():
            print("whole\\nhal", end="", flush=True)
            os.kill(os.getpid(), 9)
        os.wait()
        print("after")
        time.sleep(600)
    """
    node.start(1, source)
    node.until(lambda: node.dropped(1) and len(node.values(1)) == 2)
    assert (node.values(1), node.dropped(1)) == (["whole", "after"], 1)


@pytest.mark.parametrize(
    "command",
    [
        "[sys.executable, '-c', 'import time; print(2, 1, sep=\"\"); time.sleep(600)']",
        pytest.param(
            "['sh', '-c', '(echo 21; sleep 600) | cut -c1-']",
            marks=pytest.mark.skipif(not shutil.which("stdbuf"), reason="needs coreutils"),
        ),
    ],
    ids=["Python", "C"],
)
def test_a_childs_line_does_not_wait_in_its_buffer(node, command):
    node.start(1, f"{IMPORTS}subprocess.run({command})", **AMPLE)
    assert node.until(lambda: node.values(1)) == ["21"]


def test_a_childs_last_line_comes_through_a_buffer_of_its_own(node):
    child = "import io, sys; sys.stdout = io.TextIOWrapper(sys.stdout.buffer); print(1, end='')"
    assert run(node, f"subprocess.run([sys.executable, '-c', {child!r}])") == ["1"]


def test_a_packed_folders_workers_stay_apart_too(node, tmp_path):
    main = IMPORTS + INTERRUPTED.format(stream="stdout", run=WORKERS["spawn"])
    node.start(1, read_program(write_folder(tmp_path / "app", {"main.py": main})), **AMPLE)
    node.until(lambda: len(node.values(1)) == 3 or node.errors(1))
    assert node.values(1) == ["worker 21", "last", "parent 48"]


def test_output_that_goes_elsewhere_is_unchanged(node):
    source = """
        print(subprocess.check_output([sys.executable, "-c", "print(1, 2)"]))
        saved = os.dup(1)
        os.dup2(os.open("file", os.O_WRONLY | os.O_CREAT), 1)
        print(3, 4)
        os.dup2(saved, 1)
        print(open("file", "rb").read())
    """
    assert run(node, source) == [r"b'1 2\n'", r"b'3 4\n'"]


def test_stdout_can_be_opened_again(without_seccomp_or_user):
    source = """
        os.system("echo shell > /dev/stdout")
        with open("/dev/stdout", "w") as again:
            print("again", file=again)
    """
    assert run(without_seccomp_or_user, source) == ["shell", "again"]


def test_unfinished_lines_are_bounded_in_number(mocker):
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        pipe = LinePipe(loop, mocker.Mock(), truncated := mocker.Mock())
        for thread in range(1, MAX_UNFINISHED_LINES + 4):
            os.write(pipe.write_end, frame(thread, b"half"))
        pipe.read()
        assert truncated.call_count == 3
        os.close(pipe.write_end)
        pipe.close()
    assert truncated.call_count == MAX_UNFINISHED_LINES + 3
