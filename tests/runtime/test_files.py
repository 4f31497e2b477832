import errno
from pathlib import Path

import pytest

from hcdjax.runtime.files import write_text


def test_a_write_that_fails_halfway_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def fill_the_disk(path, text, **_):
        path.write_bytes(text[:2].encode())
        raise OSError(errno.ENOSPC, "No space left on device")

    write_text(tmp_path / "a.txt", "old")
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="No space left"):
        write_text(tmp_path / "a.txt", "newer")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "old"}
