"""The commands in the guides, run as they are printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run_guide(testbed, tmp_path):
    for folder in ("examples", "deploy"):
        (tmp_path / folder).symlink_to(ROOT / folder)

    def run(page, token):
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "VSN_URL": testbed.client.url,
            "VSN_TOKEN": token,
            "STATE": str(tmp_path / "vsn-state"),
        }
        shells = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}
        blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
        return "".join(
            subprocess.check_output([*shells[kind], code], cwd=tmp_path, env=environment, text=True)
            for kind, code in blocks
            if kind != "text"
        )

    return run


def test_the_tenants_guide(run_guide, testbed, tmp_path):
    output = run_guide("tenant.md", testbed.client.create_token("ada").token)
    assert "counter: would be admitted" in output
    assert "counter: running" in output
    assert re.search(r"the lease was cancelled.*CPU time.*\ncpu_mips = \d", output, re.DOTALL)
    leases = {lease.id: lease for lease in testbed.client.status().applications}
    assert (leases["counter"].state, leases["counter"].duration_s) == ("cancelled", 49.5 * 3600)
    assert set(leases) == {
        "counter",
        "temperature",
        "features",
        "pictures",
        "climate",
        "warmth",
        "nightly",
    }

    told = re.search(
        r"units.py.*NameError.*given up.*warmth: updated.*fahrenheit", output, re.DOTALL
    )
    assert told
    assert (leases["warmth"].state, leases["warmth"].revision) == ("completed", 2)
    frame = testbed.client.frame("warmth")
    assert len(frame) > 3
    assert list(frame.fahrenheit) == pytest.approx(list(frame.celsius * 1.8 + 32), abs=0.1)
    assert min((tmp_path / "pictures").iterdir()).read_bytes().startswith(b"\xff\xd8")


def test_the_operators_guide(run_guide, testbed, tmp_path):
    assert "n004: drained" in run_guide("operator.md", testbed._mocks.token)
    ada = testbed.client.usage()[1]
    assert (ada.revoked, ada.quota.points, ada.quota.energy_j) == (True, None, 50_000)
    assert not testbed.node("n004").drained
    assert (tmp_path / "backup/state.db").exists()
