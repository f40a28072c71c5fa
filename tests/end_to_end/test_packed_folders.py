"""Packed folders on a real agent."""

import contextlib
import subprocess
import sys

import pytest

from controller.inputs.programs import read_program
from node_agent.programs.sandbox import Sandbox
from tests.support.bench_node import BenchNode
from tests.support.folders import LOCAL, forget_pip_settings, write_folder, write_wheel


@pytest.fixture
def node(tmp_path, events):
    with contextlib.closing(BenchNode(tmp_path, Sandbox(), allow_unconfined=True)) as bench:
        yield bench


def first_value(node, folder):
    node.start(1, read_program(folder))
    node.until(lambda: node.values(1) or node.errors(1))
    assert node.errors(1) == []
    return node.values(1)[0]


def test_modules_data_and_packages_are_found(tmp_path, node, monkeypatch):
    forget_pip_settings(monkeypatch)
    main = """
        import importlib.metadata as metadata, importlib.resources as resources, os, pickle
        from pathlib import Path
        import alpha, parts.deep.tool
        class Own: pass
        print(
            __name__, parts.deep.tool.WORD, open("model.json").read(),
            (Path(__file__).parent / "model.json").read_text(), os.listdir("empty"),
            (resources.files(alpha) / "table.txt").read_text(), metadata.version("alpha"),
            len(metadata.files("alpha")), type(pickle.loads(pickle.dumps(Own()))).__name__,
        )
    """
    files = {"main.py": main, "parts/deep/tool.py": "WORD = 'deep'", "model.json": "7"}
    files |= {"empty/.gitkeep": "", "requirements.txt": LOCAL + "alpha==1.0"}
    write_wheel(tmp_path / "app/wheels", "alpha", files={"alpha/table.txt": "table"})
    value = first_value(node, write_folder(tmp_path / "app", files))
    assert value == "__main__ deep 7 7 [] table 1.0 5 Own"


def test_a_folder_s_names_collide_with_none_of_the_node_s(tmp_path, node):
    main = """
        import os, random
        outbox, checkpoint = os.environ["VSN_OUTBOX"], os.environ["VSN_CHECKPOINT"]
        print(random.OWN, open("checkpoint").read(), os.listdir(outbox), os.path.exists(checkpoint))
    """
    files = {"__main__.py": main, "main.py": "print('second')", "random.py": "OWN = 1"}
    files |= dict.fromkeys(["program", "checkpoint", "outbox/x"], "mine")
    value = first_value(node, write_folder(tmp_path / "app", files))
    assert value == "1 mine [] False"


def test_a_crash_shows_the_tenant_s_lines_and_the_program_starts_again(tmp_path, node):
    main = """\
        import os, helper
        if not os.path.exists("crashed"):
            open("crashed", "w").close()
            helper.fail()
        print("again")
    """
    files = {"main.py": main, "helper.py": "def fail():\n    raise ValueError('no')\n"}
    node.start(1, read_program(write_folder(tmp_path / "app", files)))
    assert node.until(lambda: node.values(1)) == ["again"]
    assert node.until(lambda: node.errors(1))[0].splitlines() == [
        "the program exited with 1",
        "Traceback (most recent call last):",
        '  File "main.py", line 4, in <module>',
        "    helper.fail()",
        '  File "helper.py", line 2, in fail',
        "    raise ValueError('no')",
        "ValueError: no",
    ]


def test_unpacking_that_was_cut_short_is_done_again(tmp_path):
    files = {"main.py": "print(len(open('big').read()))", "big": "x" * 100_000}
    (tmp_path / "program").write_bytes(read_program(write_folder(tmp_path / "app", files)))
    command = [sys.executable, "-I", "program"]
    limited = ["sh", "-c", 'ulimit -f 8; exec "$@"', "sh", *command]
    assert subprocess.run(limited, cwd=tmp_path, capture_output=True).returncode
    assert 0 < (tmp_path / "program.files.partial/app/big").stat().st_size < 100_000
    assert subprocess.check_output(command, cwd=tmp_path) == b"100000\n"
