"""A save is atomic, and a file that is not whole is refused with the reason."""

import errno
import io
import json
import os
import pickle
import stat

import numpy as np
import pytest

import diffmc as dm

pytestmark = pytest.mark.quick
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permissions")
THING = {"strikes": np.array([90.0, 110.0]), "expiry": 1.5}


@pytest.fixture
def path(tmp_path):
    dm.save(tmp_path / "thing.json", THING)
    return tmp_path / "thing.json"


def test_a_file_that_is_cut_anywhere_is_refused(path):
    data = path.read_bytes()
    for length in range(len(data)):
        path.write_bytes(data[:length])
        with pytest.raises(
            ValueError, match=r"thing\.json.*" + ("cut short" if length else "empty")
        ):
            dm.load(path)


def test_a_file_with_any_bit_flipped_is_refused(path):
    data = path.read_bytes()
    for place, bit in np.ndindex(len(data), 8):
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :])
        with pytest.raises(ValueError, match=r"corrupted|not a file from|newer"):
            dm.load(path)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_pickle_is_refused_unread(path, protocol, capsys):
    class Greeting:
        def __reduce__(self):
            return print, ("unpickled",)

    path.write_bytes(pickle.dumps(Greeting(), protocol))
    with pytest.raises(ValueError, match="it is a pickle"):
        dm.load(path)
    assert capsys.readouterr().out == ""


def test_foreign_and_newer_files_are_refused(path):
    document, archive = json.loads(path.read_text()), io.BytesIO()
    np.savez(archive, x=[1])
    for data in b"strike,price\n100,5\n", b"[1]", b'{"version": 2}', archive.getvalue():
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"not a file from diffmc\.save"):
            dm.load(path)
    path.write_text(json.dumps(document | {"version": 3, "contents": None}))
    with pytest.raises(ValueError, match="format 3, which is newer"):
        dm.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_has_laid_out_again_still_loads(path, encoding):
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True)
    path.write_text(text + "\n", encoding, newline="\r\n")
    np.testing.assert_equal(dm.load(path), THING)


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch, step, error):
    def fail(*arguments):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(os, step, fail)
        with pytest.raises(type(error)):
            dm.save(path, 1)
    with pytest.raises(TypeError):
        dm.save(path, [1, print])
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_equal(dm.load(path), THING)


@posix
def test_a_save_keeps_links_and_permissions(path):
    plain, link = path.with_name("plain"), path.with_name("link")
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    link.symlink_to(path.name)
    for mode in 0o600, 0o666:
        path.chmod(mode)
        dm.save(link, mode)
        assert link.is_symlink()
        assert dm.load(path) == mode == stat.S_IMODE(path.stat().st_mode)


@posix
def test_a_read_only_file_or_a_pipe_is_not_replaced(path, monkeypatch):
    os.mkfifo(pipe := path.with_name("pipe"))
    with pytest.raises(ValueError, match="ordinary file"):
        dm.save(pipe, 1)
    path.chmod(0o444)
    if os.geteuid() == 0:  # who may write to anything
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="read-only"):
        dm.save(path, 1)


def test_paths(tmp_path, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    dm.save("~/a", 1)
    dm.save("b" * 255, 2)
    assert [dm.load("a"), dm.load("~/" + "b" * 255)] == [1, 2]
    for folder in tmp_path, "new/":
        with pytest.raises(IsADirectoryError, match="must name a file"):
            dm.save(folder, 1)
    with pytest.raises(FileNotFoundError, match=r"no folder .*new"):
        dm.save("new/a", 1)
    with pytest.raises(FileNotFoundError, match="absent"):
        dm.load("absent")
    with pytest.raises(TypeError, match=r"path must be .* got dict"):
        dm.save(THING, "a")
    assert len(list(tmp_path.iterdir())) == 2
