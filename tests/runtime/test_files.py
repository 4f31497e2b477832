import errno
import os
from pathlib import Path

import pytest

from hcdjax.runtime import files
from hcdjax.runtime.files import write_text


def test_a_write_that_fails_halfway_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def fill_the_disk(path, content, write=Path.write_bytes):
        write(path, content[:2])
        raise OSError(errno.ENOSPC, "No space left on device")

    write_text(tmp_path / "a.txt", "old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space left"):
        write_text(tmp_path / "a.txt", "newer")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "old"}


def test_a_cache_that_outgrows_its_limit_loses_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "CACHE_BYTES", 30)
    for name, read_and_written in {"read lately": (9, 1), "old": (2, 2), "newer": (3, 3)}.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, read_and_written)
    os.utime(tmp_path, (9, 9))
    with files.bounded(tmp_path):
        (tmp_path / "new").write_bytes(bytes(10))
    assert {path.name for path in tmp_path.iterdir()} == {"read lately", "newer", "new"}
