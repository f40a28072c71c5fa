import hashlib

import pytest

from node_agent.programs.cache import ProgramCache


def digest(code):
    return hashlib.sha256(code).hexdigest()


def put(cache, code):
    cache.receive(digest(code), len(code), 0, code)


def test_chunks_may_repeat_or_come_early(tmp_path):
    cache, code = ProgramCache(tmp_path), b"0123456789"
    chunks = [(0, b"0123"), (0, b"0123"), (8, b"89"), (4, b"4567"), (8, b"89"), (0, b"")]
    assert [cache.receive(digest(code), 10, *chunk) for chunk in chunks] == [4, 4, 4, 8, 10, 10]
    assert ProgramCache(tmp_path).read(digest(code)) == code


def test_a_program_that_does_not_match_its_name_is_not_kept(tmp_path):
    with pytest.raises(OSError, match="damaged"):
        ProgramCache(tmp_path).receive(digest(b"good"), 4, 0, b"evil")
    with pytest.raises(OSError, match="cannot be cached"):
        ProgramCache(tmp_path).receive("../elsewhere", 4, 0, b"evil")
    assert not list(tmp_path.iterdir())


def test_a_file_that_a_power_cut_tore_is_asked_for_again(tmp_path):
    put(ProgramCache(tmp_path), b"whole")
    (tmp_path / digest(b"whole")).write_bytes(b"wh")
    cache = ProgramCache(tmp_path)
    assert cache.read(digest(b"whole")) is None
    assert cache.receive(digest(b"whole"), 5, 0, b"") == 0


def test_the_least_recently_used_program_makes_room(tmp_path):
    cache, (a, b, c) = ProgramCache(tmp_path, 12_000), (bytes([n]) * 5000 for n in range(3))
    put(cache, a)
    put(cache, b)
    cache.read(digest(a))
    put(cache, c)
    assert {path.name for path in tmp_path.iterdir()} == {digest(a), digest(c)}
