import pytest

from tests.support.sites import fork, write_site


@pytest.fixture
def vsn_site(tmp_path, request):
    keys = {"cpu_mips": 100, "sensors": ["temperature", "camera"]} | getattr(request, "param", {})
    return write_site(tmp_path / "site.toml", fork(**keys))
