import contextlib

import pytest

from node_agent.programs.sandbox import Sandbox
from tests.support.bench_node import BenchNode


@pytest.fixture(scope="module")
def sandbox():
    return Sandbox()


@pytest.fixture
def node(tmp_path, sandbox, events):
    with contextlib.closing(BenchNode(tmp_path, sandbox, allow_unconfined=True)) as bench:
        yield bench
