import pytest

from tests.support.kernel import Kernel


@pytest.fixture
def kernel(tmp_path, monkeypatch, events):
    return Kernel(tmp_path / "root", monkeypatch)
