import os

import pytest

from nearfix import InputError
from nearfix.support.output import check_outputs, replacing


def fail_half_way(path):
    with replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "fixes.csv").write_text("good")
    with pytest.raises(KeyboardInterrupt):
        fail_half_way(path)
    assert path.read_text() == "good"
    assert list(tmp_path.iterdir()) == [path]


def test_a_replaced_file_keeps_its_links_and_permissions(tmp_path):
    (path := tmp_path / "fixes.csv").touch(0o600)
    (link := tmp_path / "latest.csv").symlink_to(path)
    with replacing(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with replacing(path) as file:
            file.write(b"through")
        assert (reader.read(), path.is_fifo()) == (b"through", True)


def test_an_input_is_recognised_under_any_name(tmp_path):
    (source := tmp_path / "walk.npz").touch()
    (tmp_path / "soft.npz").symlink_to(source)
    (tmp_path / "hard.npz").hardlink_to(source)
    for name in ("walk.npz", "soft.npz", "hard.npz"):
        with pytest.raises(InputError, match="it is an input"):
            check_outputs([None, tmp_path / name], [source])
    with pytest.raises(InputError, match="it is another output"):
        check_outputs([tmp_path / "new", tmp_path / "new"], [source])
