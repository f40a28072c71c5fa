"""The pytest plugin of `make quick`: it keeps the tests that are cheap by their kind.

Tests on real time, and those that search random cases, are deselected. Any other test is skipped
at the moment that it would start a process, or take its virtual clock past `VIRTUAL_S`.
"""

import subprocess

import pytest

from node_agent.paced_clock import VirtualClock

VIRTUAL_S = 120


def pytest_ignore_collect(collection_path):
    return collection_path.name == "end_to_end" or None


def pytest_collection_modifyitems(config, items):
    def is_costly(item):
        asks_for = {"testbed", "processes", "formed", "seed"}.intersection(item.fixturenames)
        # That of `kernel` starts processes in a thread, where a test cannot be skipped.
        has_service = {"node", "kernel"}.issubset(item.fixturenames)
        return asks_for or has_service or item.get_closest_marker("hypothesis")

    config.hook.pytest_deselected(items=[item for item in items if is_costly(item)])
    items[:] = [item for item in items if not is_costly(item)]


@pytest.fixture(scope="session", autouse=True)
def _skip_what_turns_out_costly():
    advance = VirtualClock.advance

    def advance_briefly(clock, seconds):
        if clock.time() + seconds > VIRTUAL_S:
            pytest.skip(f"runs for over {VIRTUAL_S} s of virtual time")
        advance(clock, seconds)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(VirtualClock, "advance", advance_briefly)
        patch.setattr(
            subprocess.Popen, "__init__", lambda *_, **__: pytest.skip("starts a process")
        )
        yield
