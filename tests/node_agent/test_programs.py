"""Real programs behind whichever sandbox features this machine has."""

import contextlib
import io
import json
import zipfile
from pathlib import Path

import pytest

from node_agent.programs.sandbox import Sandbox
from node_agent.protocol.messages import Handover, Migrate, Remove, SandboxFeature
from tests.support.bench_node import BenchNode

NEIGHBOUR = 99
TICKER = """
    import itertools, time
    for n in itertools.count():
        print(n)
        time.sleep(0.02)
"""


@pytest.fixture
def shared(node):
    """A node whose well-behaved neighbour must come through the test without a gap."""
    node.start(NEIGHBOUR, TICKER, revision=1)
    yield node
    seen = len(node.values(NEIGHBOUR))
    node.until(lambda: len(node.values(NEIGHBOUR)) > seen + 5)
    values = node.values(NEIGHBOUR)
    assert values == [str(number) for number in range(len(values))]
    assert not [each for each in node.troubles if each.task == NEIGHBOUR]


def restricted(tmp_path, sandbox, features):
    """A node that has only these sandbox features."""
    if features not in sandbox.features:
        pytest.skip(f"this user and kernel do not give {features!r}")
    reduced = Sandbox(sandbox.python)
    reduced.features = features | SandboxFeature.RLIMIT
    return contextlib.closing(BenchNode(tmp_path, reduced, allow_unconfined=True))


def is_alive(pid):
    with contextlib.suppress(OSError):
        return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    return False


def test_a_program_learns_its_point_and_nothing_of_the_agent(node, monkeypatch):
    monkeypatch.setenv("VSN_BROKER_PASSWORD", "secret")
    node.start(1, "import json, os; print(json.dumps(dict(os.environ)))", settings='{"a": 1}')
    environment = json.loads(node.until(lambda: node.values(1))[0])
    told = [environment[f"VSN_{key}"] for key in ("REQUEST", "POINT", "X", "NODE", "SETTINGS")]
    assert told == ["r", "0", "1.5", "n", '{"a": 1}']
    assert "VSN_BROKER_PASSWORD" not in environment


def test_a_zipapp_runs_and_a_last_line_needs_no_newline(node):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as app:
        app.writestr("__main__.py", "import word; print(word.IT, end='')")
        app.writestr("word.py", "IT = 'é'")
    node.start(1, archive.getvalue())
    assert node.until(lambda: node.values(1)) == ["é"]
    assert not node.errors(1)


@pytest.mark.parametrize(
    "source",
    [
        "import time\nhoard = b'x' * 30_000_000\ntime.sleep(600)",
        # Each of these processes is within the limit. Together they are not.
        "import os, time\nos.fork(); os.fork()\nhoard = b'x' * 8_000_000\ntime.sleep(600)",
    ],
    ids=["one process", "four processes"],
)
def test_a_memory_hog_is_stopped(shared, source):
    shared.start(1, source)
    error = shared.until(lambda: shared.errors(1))[0]
    assert "over its 20,000 kB of memory, which is memory_kb plus" in error


def test_a_cpu_hog_gets_its_share_and_no_more(shared, mocker):
    free_s = mocker.patch("node_agent.programs.allowance.STARTUP_CPU_S", 1)
    source = """
        import time
        start, told = time.monotonic(), 0
        while True:
            if time.process_time() > told + 0.05:
                told = time.process_time()
                print(time.monotonic() - start, told)
    """
    shared.start(1, source, revision=1)
    shared.until(lambda: any(float(line.split()[0]) > 7 for line in shared.values(1)))
    for passed_s, used_s in (map(float, line.split()) for line in shared.values(1)):
        assert used_s <= free_s + 0.2 * passed_s + 1.5
    assert len(shared.notes(1, "is throttled to its cpu_mips of 72")) == 1
    assert not shared.notes(NEIGHBOUR, "cpu_mips")


def test_an_output_flood_is_held_to_its_rate_and_counted(shared):
    started = shared.loop.time()
    shared.start(1, "for n in range(20_000): print(f'{n:020}')", rate_bps=8000)
    shared.until(lambda: len(shared.values(1)) + shared.dropped(1) == 20_000)
    assert 0 < 20 * len(shared.values(1)) <= 1000 * (shared.loop.time() - started + 2) + 20


def test_an_endless_line_and_a_flood_of_errors_hold_nothing_up(shared):
    shared.start(
        1, "import sys\nprint('x' * 500_000)\nsys.stderr.write('e' * 500_000)\nprint('ok')"
    )
    assert shared.until(lambda: shared.values(1)) == ["ok"]
    assert shared.dropped(1) == 1


def test_a_crash_loop_backs_off_and_gives_up(shared):
    shared.start(1, "import time\nprint(time.monotonic())\nraise ValueError('no sensor')")
    shared.until(lambda: shared.agent.tasks[1].has_failed and len(shared.errors(1)) == 5)
    starts = [float(value) for value in shared.values(1)]
    assert len(starts) == 5
    assert starts[4] - starts[3] >= 2
    assert shared.errors(1)[-1].endswith("ValueError: no sensor")


def test_a_checkpoint_is_handed_over_and_survives_a_crash(node):
    source = """
        import os, pathlib, time
        path = pathlib.Path(os.environ["VSN_CHECKPOINT"])
        count = int(path.read_text()) + 1
        path.write_text(str(count))
        print(count)
        time.sleep(600) if count > 42 else exit(1)
    """
    node.start(1, source, handover=Handover(5, 100, b"41"))
    node.until(lambda: node.values(1) == ["42", "43"])
    assert node.command(Migrate(task=1, stop=True)).handover == Handover(5, 102, b"43")


@pytest.mark.parametrize(
    "trick",
    ["os.symlink('/etc/passwd', path)", "os.mkfifo(path)", "open(path, 'w').write('x' * 5000)"],
)
def test_only_a_small_plain_file_counts_as_a_checkpoint(node, trick):
    node.start(1, f"import os\npath = os.environ['VSN_CHECKPOINT']\n{trick}\nprint('done')")
    node.until(lambda: node.values(1))
    assert node.command(Migrate(task=1, stop=True)).handover.checkpoint == b""


@pytest.mark.parametrize(
    "feature", [SandboxFeature.USER, SandboxFeature.LANDLOCK], ids=lambda feature: feature.name
)
def test_either_guard_hides_credentials_and_other_tenants(tmp_path, sandbox, feature, events):
    secret = tmp_path / "agent.toml"
    secret.touch(0o600)
    with restricted(tmp_path, sandbox, feature) as node:
        node.start(1, "import os, time; print(os.getcwd()); time.sleep(600)")
        paths = [str(secret), node.until(lambda: node.values(1))[0] + "/program", "program"]
        source = f"""
            import os
            for path in {paths!r} + [f"/proc/{{os.getppid()}}/environ"]:
                try:
                    print(open(path).read() is not None)
                except PermissionError:
                    print(False)
        """
        node.start(2, source)
        node.until(lambda: len(node.values(2)) == 4)
        assert node.values(2)[:3] == ["False", "False", "True"]
        assert node.values(2)[3] == "False" or not node.runner.is_confining


@pytest.mark.parametrize(
    "feature", [SandboxFeature.USER, SandboxFeature.SECCOMP], ids=lambda feature: feature.name
)
def test_either_guard_leaves_no_process_or_file_behind(tmp_path, sandbox, feature, events):
    source = """
        import contextlib, os, time
        if not os.fork():
            with contextlib.suppress(OSError):
                os.setsid()
            if os.fork():
                os._exit(0)
        os.write(1, f"{os.getpid()} {os.getcwd()}\\n".encode())
        time.sleep(60)
    """
    with restricted(tmp_path, sandbox, feature) as node:
        node.start(1, source)
        node.until(lambda: len(node.values(1)) == 2)
        pids, folders = zip(*map(str.split, node.values(1)), strict=True)
        assert all(map(is_alive, pids))
        node.command(Remove(task=1))
        node.until(lambda: not any(map(is_alive, pids)))
        assert not Path(folders[0]).exists()


def test_a_program_opens_no_socket(tmp_path, sandbox, events):
    with restricted(tmp_path, sandbox, SandboxFeature.SECCOMP) as node:
        node.start(1, "import socket; socket.socket()")
        assert "PermissionError" in node.until(lambda: node.errors(1))[0]


def test_a_node_that_cannot_isolate_refuses_programs(tmp_path, events):
    bare = Sandbox()
    bare.features = SandboxFeature.RLIMIT
    with contextlib.closing(BenchNode(tmp_path, bare)) as node:
        assert "cannot isolate programs" in node.start(1, "print(1)").error


def test_threads_fit_the_smallest_grant(node):
    source = """
        import json, random, threading, time
        for _ in range(8):
            threading.Thread(target=time.sleep, args=[60]).start()
        print("started")
    """
    node.start(1, source, memory_kb=12_842)
    assert node.until(lambda: node.values(1) or node.errors(1)) == ["started"]


def test_a_sample_too_long_for_its_rate_is_dropped(node):
    node.start(1, "print('x' * 4000)\nprint('x' * 3000)", rate_bps=800)
    assert (len(node.until(lambda: node.values(1))[0]), node.dropped(1)) == (3000, 1)
