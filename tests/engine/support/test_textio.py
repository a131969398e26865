import gzip
import os
import subprocess
import sys

import pytest

from dcopt import InputError
from dcopt.support.textio import read_text, write_atomically


def test_a_kill_in_mid_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "proof.json").write_text("old")
    script = (
        "import os, sys; from dcopt.support.textio import write_atomically\n"
        "os.fsync = lambda descriptor: os._exit(9)\n"
        "write_atomically(sys.argv[1], 'new' * 10**6)"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    assert path.read_text() == "old"


def test_a_failed_write_leaves_nothing_behind(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        write_atomically(tmp_path / "a", "text")
    assert not list(tmp_path.iterdir())


def test_a_link_and_its_permissions_stay(tmp_path):
    (real := tmp_path / "real").touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    write_atomically(link, "new")
    assert link.is_symlink() and real.read_text() == "new" and real.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"x" * 2_000_001, "limit of 2 MB"),
        (b"\x89PNG\0\0\xff", "not text"),
        (gzip.compress(b"x" * 2_000_001), "unpacks to more than the limit of 2 MB"),
    ],
    ids=["large", "binary", "gzip"],
)
def test_what_is_no_text_file_is_refused(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", 2_000_000)


def test_the_longest_name_in_wide_characters_can_be_written(tmp_path):
    path = tmp_path / ("\U00020bb7" * 62 + ".json")
    write_atomically(path, "new")
    assert path.read_text() == "new"
