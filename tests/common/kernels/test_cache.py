import os
import pwd

import pytest

from qke.common.kernels.cache import Entry, cache_folder

ENTRY = Entry("kernels", "a.name", "version 1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("QKE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def file(folder):
    ENTRY.write(b"content")
    assert ENTRY.read() == b"content"
    (file,) = folder.glob("*/*")
    return file


def test_damage_anywhere_is_noticed(file):
    data = file.read_bytes()
    for place in range(len(data)):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]):
            file.write_bytes(damaged)
            assert ENTRY.read() is None


def test_a_file_of_another_version_is_not_used_even_in_its_place(folder, file):
    newer = Entry("kernels", "a.name", "version 2")
    assert newer.read() is None
    newer.write(b"newer")
    (other,) = set(folder.glob("*/*")) - {file}
    file.replace(other)
    assert newer.read() is None


def test_a_file_that_another_user_could_have_written_is_not_used(file):
    file.chmod(0o664)
    assert ENTRY.read() is None
    if os.geteuid() == 0:
        file.chmod(0o644)
        os.chown(file, 10001, 10001)
        assert ENTRY.read() is None


def test_only_the_versions_last_used_are_kept(folder, file):
    Entry("kernels", "a.name.more", "").write(b"of another name")
    for version in range(20):
        for each in folder.glob("*/*"):
            os.utime(each, (0, each.stat().st_mtime - 1))
        assert ENTRY.read()
        Entry("kernels", "a.name", str(version)).write(b"")
    assert len(list(folder.glob("*/*"))) == 6 + 1


def test_a_folder_in_a_files_place_is_only_a_miss(file):
    file.unlink()
    file.mkdir()
    ENTRY.write(b"content")
    assert ENTRY.read() is None


def test_where_the_cache_is(monkeypatch, tmp_path):
    monkeypatch.delenv("QKE_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "qke"
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_folder() == tmp_path / ".cache" / "qke"


def test_a_user_without_a_home_has_no_cache(monkeypatch):
    for variable in ("QKE_CACHE_DIR", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    ENTRY.write(b"content")
    assert ENTRY.read() is None
