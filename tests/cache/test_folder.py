"""Where programs are kept. Whatever goes wrong there only costs a compile."""

import errno
import os
import stat
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from twostage_jax._compile.cache import folder as folders
from twostage_jax._compile.cache.folder import Folder, cache_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX permissions")

COMPILED, LOADED = (2, True), (2, False)
KEYS = [f"{number:064x}" for number in range(6)]


@pytest.fixture
def run(afresh):
    return lambda: afresh(lambda x: x + 1, 1.0)


@pytest.fixture
def home(folder, monkeypatch):
    monkeypatch.delenv("TWOSTAGE_CACHE")
    return folder.with_name("home")


def test_the_default_is_private_and_in_the_home(home, run):
    home.mkdir()
    assert [run(), run()] == [COMPILED, LOADED]
    (entry,) = home.rglob("*.program")
    assert entry.parent.name == "twostage-jax"
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.parent, entry)] == [0o700, 0o600]


@pytest.mark.parametrize("word", ["off", "OFF"])
def test_off(folder, run, monkeypatch, word):
    monkeypatch.setenv("TWOSTAGE_CACHE", word)
    monkeypatch.chdir(folder.parent)
    assert [run(), run()] == [COMPILED, COMPILED]
    assert not os.listdir(folder.parent)


def test_a_missing_home_is_not_made(home, run):
    assert run() == COMPILED
    assert not home.exists()


def test_nothing_is_put_in_another_users_home(home, run, monkeypatch):
    home.mkdir()
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    assert run() == COMPILED
    assert not os.listdir(home)


def read_only(*args, **options):
    """Stands in for permissions, which do not bind root."""
    raise OSError(errno.EROFS, "Read-only file system")


def test_a_read_only_home(home, run, monkeypatch):
    home.mkdir()
    monkeypatch.setattr(os, "mkdir", read_only)
    assert [run(), run()] == [COMPILED, COMPILED]


def test_a_read_only_folder_is_still_read(run, afresh, monkeypatch):
    run()
    monkeypatch.setattr(tempfile, "mkstemp", read_only)
    monkeypatch.setattr(os, "utime", read_only)
    assert run() == LOADED
    assert afresh(lambda x: 2 * x, 1.0) == COMPILED


def test_a_failed_write_leaves_nothing(folder, run, monkeypatch):
    monkeypatch.setattr(os, "replace", read_only)
    assert run() == COMPILED
    assert not os.listdir(folder)


def test_a_file_in_place_of_the_folder(folder, run):
    folder.write_text("mine")
    assert (run(), folder.read_text()) == (COMPILED, "mine")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:],
    ],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_entry_is_replaced(folder, run, damage):
    run()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run(), run()] == [COMPILED, LOADED]


def test_an_entry_that_is_whole_but_does_not_load(folder, run):
    run()
    Folder(folder).write(next(folder.iterdir()).stem, b"not a program")
    assert [run(), run()] == [COMPILED, LOADED]


def test_an_entry_under_another_name_is_not_read(folder):
    cache_folder().write(KEYS[0], b"data")
    (folder / f"{KEYS[0]}.program").rename(folder / f"{KEYS[1]}.program")
    assert cache_folder().read(KEYS[1]) is None


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_to_is_refused_with_one_warning(folder, run, mode):
    run()
    folder.chmod(mode)
    with pytest.warns(UserWarning, match="can be written to by other users.*chmod 700"):
        assert run() == COMPILED
    assert run() == COMPILED


def test_another_users_folder_is_refused(folder, run, monkeypatch):
    run()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="belongs to another user"):
        assert run() == COMPILED


def test_an_exposed_default_is_refused_without_a_warning(home, run):
    home.mkdir()
    run()
    cache_folder().path.chmod(0o777)
    assert run() == COMPILED


def test_an_entry_that_others_can_write_to_is_replaced(folder, run):
    run()
    next(folder.iterdir()).chmod(0o666)
    assert [run(), run()] == [COMPILED, LOADED]


@pytest.mark.parametrize(("bound", "most"), [("MOST_BYTES", 3500), ("MOST_ENTRIES", 3)])
def test_the_least_recently_used_go_first(folder, monkeypatch, bound, most):
    monkeypatch.setattr(folders, bound, most)
    cache = cache_folder()
    others = ["notes.program", f"{KEYS[4]}.abandoned.partial", f"{KEYS[5]}.in_use.partial"]
    for name in others:
        (folder / name).write_bytes(bytes(9000))
    for name in others[:2]:
        os.utime(folder / name, (0, 0))
    for age, key in enumerate(KEYS[:3]):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    cache.read(KEYS[0])
    cache.write(KEYS[3], bytes(1000))
    kept = {f"{KEYS[index]}.program" for index in (0, 2, 3)}
    assert set(os.listdir(folder)) == kept | {others[0], others[2]}


def test_an_entry_larger_than_the_bound_evicts_nothing(folder, monkeypatch):
    monkeypatch.setattr(folders, "MOST_BYTES", 100)
    cache_folder().write(KEYS[0], b"small")
    cache_folder().write(KEYS[1], bytes(100))
    assert os.listdir(folder) == [f"{KEYS[0]}.program"]


def test_writers_readers_and_evictions_at_once(folder, monkeypatch):
    monkeypatch.setattr(folders, "MOST_ENTRIES", 3)

    def work(step):
        key = KEYS[step % len(KEYS)]
        cache_folder().write(key, key.encode() * 4000)
        return cache_folder().read(key) in (None, key.encode() * 4000)

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(work, range(200)))
    assert 0 < len(os.listdir(folder)) <= 3


def test_turning_off_the_cache_of_jax_turns_off_this_one(folder, run):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert [run(), run()] == [COMPILED, COMPILED]
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()
