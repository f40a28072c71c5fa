"""A lease's whole output in one download."""

import io
import json
import zipfile

import httpx
import pytest

from tests.support.sites import AT_A, fork, write_site

PROGRAM = """
import sys, vsn
sys.stdout.buffer.write(b"21.5\\n=1+1\\n\\xff\\n")
print("a warning", file=sys.stderr)
vsn.send_file("a:b.bin", bytes(range(256)))
"""


@pytest.fixture
def vsn_site(tmp_path):
    return write_site(tmp_path / "site.toml", fork())


def test_the_archive_has_everything_exactly_and_says_what_the_csv_changes(testbed, tmp_path):
    (program := tmp_path / "mine.py").write_text(PROGRAM)
    testbed.files(testbed.submit([AT_A], program, id="mine", memory_kb=20_000), at_least=1)
    testbed.samples("mine", at_least=3)
    headers = {"Authorization": f"Bearer {testbed._mocks.token}"}
    with httpx.Client(base_url=testbed.client.url, headers=headers, trust_env=False) as http:
        table = http.get("/v1/leases/mine/export?format=csv")
        archive = zipfile.ZipFile(io.BytesIO(http.get("/v1/leases/mine/export").content))
        assert http.get("/v1/leases/mine/export?format=tar").status_code == 422

    values = [line.rpartition(",")[2] for line in table.text.splitlines()]
    assert values == ["value", "21.5", "'=1+1", "\\xff"]
    assert archive.read("samples.csv") == table.content
    exact = [json.loads(line) for line in archive.read("samples.jsonl").splitlines()]
    assert (exact[1]["value"], exact[2]["value_base64"]) == ("=1+1", "/w==")
    assert b"samples.jsonl has them as sent" in archive.read("notes.txt")
    assert b"a warning" in archive.read("log.jsonl")
    assert json.loads(archive.read("record.json"))["data"]["files"] == 1
    (file,) = (name for name in archive.namelist() if name.startswith("files/"))
    assert (file.endswith("_a_b.bin"), archive.read(file)) == (True, bytes(range(256)))
