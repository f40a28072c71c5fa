"""The pytest plugin. pytest loads it on every run, so it imports nothing heavy until it is used."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from controller.testbed.testbed import Testbed


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("vsn", "the `testbed` fixture of vsn-controller")
    group.addoption("--vsn-url", metavar="URL", help="use this live controller, with VSN_TOKEN")
    group.addoption("--vsn-site", metavar="FILE", type=Path, help="the site of the mocked nodes")
    group.addoption("--vsn-link", choices=("mqtt", "radio"), help="of every mocked node")
    group.addoption("--vsn-radio", choices=("xbee", "slip"), default="xbee", help="mocked module")


@pytest.fixture
def vsn_site(pytestconfig: pytest.Config) -> Path | None:
    """The site file for mocked nodes. Override this fixture to give tests a site of their own."""
    path: Path | None = pytestconfig.getoption("--vsn-site")
    return path


@pytest.fixture
def testbed(
    vsn_site: Path | None, tmp_path: Path, pytestconfig: pytest.Config
) -> Iterator["Testbed"]:
    """A controller with its nodes: mocked for this one test, or live with --vsn-url."""
    from controller.client import Client
    from controller.testbed.testbed import Testbed

    with contextlib.ExitStack() as stack:
        mocks, token = None, None
        if not (url := pytestconfig.getoption("--vsn-url")):
            from controller.testbed.mocks import Mocks

            link, radio = (pytestconfig.getoption(name) for name in ("--vsn-link", "--vsn-radio"))
            mocks = stack.enter_context(Mocks(vsn_site, tmp_path / "vsn-state", link, radio))
            url, token = mocks.url, mocks.token
        bed = Testbed(stack.enter_context(Client(url, token)), mocks, pytest.skip)
        stack.callback(bed.close)
        yield bed
