"""A disk that fills at any point leaves the earlier results whole."""

import errno
from pathlib import Path

import pytest
import rasterio.shutil

from hcdjax.outputs import geotiff
from tests.helpers import pair_flags


def results(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if path.name not in ("hints.geojson", "history.json", "run.json")}


def cut_copy(monkeypatch):
    def copy(source, path, *more, whole=rasterio.shutil.copy, **options):
        whole(source, path, *more, **options)
        if path.name == "change_score.tif":
            path.write_bytes(path.read_bytes()[:-2000])

    monkeypatch.setattr(geotiff.rasterio.shutil, "copy", copy)


def cut_text(monkeypatch):
    def write(path, content, whole=Path.write_bytes):
        return whole(path, content[: -9 if path.name == "metrics.json" else None])

    monkeypatch.setattr(Path, "write_bytes", write)


def no_room(monkeypatch):
    def allocate(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.posix_fallocate", allocate, raising=False)


def test_a_failed_write_changes_no_result(cli, tmp_path):
    command = [*pair_flags(tmp_path), "--config=irmad", f"--workdir={tmp_path / 'run'}"]
    assert cli(*command)[0] == 0
    earlier = results(tmp_path / "run")
    for more, fault in [([], no_room), ([], cut_text), *((["--kinds=1"], x) for x in (cut_copy, cut_text, no_room))]:
        with pytest.MonkeyPatch.context() as patch:
            fault(patch)
            status, log = cli(*command, *more)
        assert (status, log.count("Error"), "Traceback" in log, ".draft" in log) == (1, 1, False, False), log
        assert results(tmp_path / "run") == earlier
    assert "with your choice of kinds" in cli(*command)[1]
