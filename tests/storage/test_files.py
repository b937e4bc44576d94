import os
import stat

import pytest

from torchcredo.core.files import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes, links and pipes")


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_file_whole_and_nothing_else(tmp_path, monkeypatch, step, error):
    def fail(*_):
        raise error

    write_atomically(tmp_path / "a", b"old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        write_atomically(tmp_path / "a", b"new")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]


def test_errors_name_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"folder does not exist.*report\.html"):
        write_atomically(tmp_path / "missing" / "report.html", b"")
    with pytest.raises(OSError, match=tmp_path.name):
        write_atomically(tmp_path, b"")


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    write_atomically(tmp_path / "a", b"old")
    # The administrator may write anywhere, so the answer is mocked.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="read-only"):
        write_atomically(tmp_path / "a", b"new")
    assert (tmp_path / "a").read_bytes() == b"old"


@posix
def test_modes_and_links_are_those_of_an_ordinary_write(tmp_path):
    longest, ordinary, link = tmp_path / ("a" * 255), tmp_path / "b", tmp_path / "link"
    write_atomically(longest, b"old")
    ordinary.write_bytes(b"old")
    assert longest.stat().st_mode == ordinary.stat().st_mode
    ordinary.chmod(0o600)
    link.symlink_to(ordinary)
    write_atomically(link, b"new")
    assert link.is_symlink() and ordinary.read_bytes() == b"new" and stat.S_IMODE(ordinary.stat().st_mode) == 0o600


@posix
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(tmp_path / "pipe", b"data")
    assert os.read(reader, 10) == b"data" and (tmp_path / "pipe").is_fifo()
    os.close(reader)
