"""A run's folder: who may write to it, and how the training's results go in and come back out."""

import csv
import io
import itertools
import json
import logging
import math
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
import rasterio
from rasterio.errors import RasterioError

from hcdjax.data.formats.gdal import gdal_settings, open_dataset
from hcdjax.data.scene import Scene
from hcdjax.errors import DifferentRunError, InputError
from hcdjax.runs.checkpoints import save_tree
from hcdjax.runs.detection import Detection, History, Kind, Maps, histogram, preview_of
from hcdjax.runs.model import MODEL_FOLDER, Detector
from hcdjax.runs.record import RunRecord
from hcdjax.runtime.files import DRAFT_PREFIX, DraftOf, atomic_write, write_text
from hcdjax.runtime.scratch import blank
from hcdjax.tiling import devices
from hcdjax.tiling.window import Window

RESULTS = (
    "change_kind.tif",
    "change_map.tif",
    "change_map_unaided.tif",
    "change_score.tif",
    "change_score_unaided.tif",
    "changes.geojson",
    "checkpoints",
    "losses.csv",
    "metrics.json",
    "overview.png",
    "report.html",
    "zones.csv",
)
HINTS_FILE, CHECKS_FILE = "hints.geojson", "checks.geojson"
USERS_FILES = (HINTS_FILE, CHECKS_FILE)  # They hold what a user typed, so no run deletes them.
UNAIDED = ("change_map_unaided.tif", "change_score_unaided.tif")
PREVIEW = Path("checkpoints", "preview.npz")  # So that a large scene opens for review without a pass over it.
EVENTS = "tensorboard"
LARGE_PIXELS = 2**24
VIEWS = Path("checkpoints", "views.npz")  # So that a later report has the method's own pictures too.
logger = logging.getLogger(__name__)


def named_folders(parent: Path, scene_name: str, settings: Mapping[str, Any]) -> Iterator[Path]:
    """The readable names that a run may take, without end."""
    words = [settings["method"], scene_name, settings["schedule"], f"seed{settings['seed']}"]
    name = re.sub(r"[^\w.]+", "-", "_".join(word.strip("()") for word in words if word != "fast"))
    return (parent / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))


@contextmanager
def claimed(place: Path, record: RunRecord, overwrite: bool, name_folder: bool = False) -> Iterator[Path]:
    """Holds `place`, or a folder in it that is named after the run, for this run alone.

    What the same run left there stays, to be resumed.
    """
    folder = place
    if name_folder:
        folder = next(
            each for each in named_folders(place, record.scene.name, record.config) if not _conflict(each, record)
        )
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        if jax.process_index() == 0:
            _take(folder, lock, record, overwrite)
        devices.barrier()  # The other processes wait until the folder is ready.
        yield folder
    finally:
        lock.release()


def _take(folder: Path, lock: filelock.BaseFileLock, record: RunRecord, overwrite: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is using {folder}. Wait for it, or choose another --workdir.") from None
    except OSError as error:
        raise InputError(f"The results cannot go in {folder}: {error.strerror}. Choose another --workdir.") from None
    if not overwrite and (conflict := _conflict(folder, record)):
        raise DifferentRunError(f"{conflict}\nChoose another --workdir, or pass --overwrite to replace it.")
    stale = [folder / (name + end) for name in RESULTS for end in ("", ".aux.xml")] if overwrite else []
    stale += folder.glob(f"{EVENTS}/events.out.tfevents.*") if overwrite else []
    for path in (*stale, *folder.glob(f"{DRAFT_PREFIX}*")):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
    stored = None if overwrite else RunRecord.read(folder)
    if not (stored and stored.is_of_earlier_release and _results(folder)):  # Its record says how to read its inputs.
        record.write(folder)


def _conflict(folder: Path, record: RunRecord) -> str | None:
    """Why the folder is not this run's to write to, if it is not."""
    try:
        stored, results = RunRecord.read(folder), _results(folder)
    except InputError as error:
        return str(error)
    if not stored:
        return f"{folder} holds {results[0]}, which is not from a run that left a record." if results else None
    if not (changes := stored.differences(record)) or (stored.is_of_earlier_release and not results):
        return None
    more = [f"and {len(changes) - 8} more"] if len(changes) > 8 else []
    return "\n  ".join([f"{folder} holds a different run:", *changes[:8], *more])


def _results(folder: Path) -> list[str]:
    return [name for name in (*RESULTS, *USERS_FILES) if (folder / name).exists()]


def write_training(draft_of: DraftOf, detection: Detection) -> None:
    """What no correction changes."""
    save_tree(draft_of(MODEL_FOLDER), detection.detector.to_tree())
    with atomic_write(draft_of(VIEWS)) as file:
        views: dict[str, Any] = {name: view.astype(np.float16) for name, view in detection.maps.views.items()}
        np.savez(file, **views)
    if detection.scene.grid.window.pixels > LARGE_PIXELS:
        with atomic_write(draft_of(PREVIEW)) as file:
            np.savez(file, before=detection.preview.before.read(), after=detection.preview.after.read())
    if detection.losses:
        write_text(draft_of("losses.csv"), _losses_text(detection.losses))


def _losses_text(losses: History) -> str:
    """One row for each step, and a column for each term."""
    names = list(dict.fromkeys(name for terms in losses.values() for name in terms))
    writer = csv.DictWriter(text := io.StringIO(), ["stage", "step", *names])
    writer.writeheader()
    for stage, terms in losses.items():
        for step, values in enumerate(zip(*terms.values(), strict=True)):
            writer.writerow({"stage": stage, "step": step, **dict(zip(terms, map(str, values), strict=True))})
    return text.getvalue()


def is_finished(folder: Path) -> bool:
    has_kinds = "kinds" not in stored_metrics(folder) or (folder / "change_kind.tif").is_file()
    return os.path.isdir(folder / MODEL_FOLDER) and _unaided_score(folder) is not None and has_kinds


def stored_maps(folder: Path, shape: tuple[int, int] | None = None) -> Maps:
    """Of a folder that `is_finished`, without their threshold. That of an earlier release has no kinds yet."""
    path = _unaided_score(folder)
    assert path
    scores = _read_map(path, shape)
    kinds = _read_map(folder / "change_kind.tif", scores.shape) if "kinds" in stored_metrics(folder) else None
    return Maps(scores, math.nan, histogram(scores, Window(0, 0, *scores.shape)), _views(folder / VIEWS), kinds)


def restore(folder: Path, scene: Scene, detector: Detector, maps: Maps | None = None) -> Detection:
    """Of a folder that `is_finished`. Its `stored_maps` may have been read meanwhile."""
    shape, listed = scene.grid.window.shape, stored_metrics(folder).get("kinds")
    assert detector.threshold is not None
    maps = maps if maps and maps.scores.shape == shape else stored_maps(folder, shape)
    maps = replace(maps, threshold=detector.threshold)
    kinds = None if listed is None else tuple(Kind(*map(each.get, Kind._fields)) for each in listed)
    preview = preview_of(scene, _views(folder / PREVIEW))
    return Detection(scene, detector, preview, _losses(folder / "losses.csv"), maps, kinds, is_stored=True)


def _read_map(path: Path, shape: tuple[int, int] | None) -> Any:
    try:
        with gdal_settings(), open_dataset(str(path.absolute()), online=False) as file:
            if shape not in (None, file.shape):
                raise RasterioError("it is not of the scene's size")
            values = blank(file.shape, path.parent)
            for strip in Window(0, 0, *file.shape).strips():
                window = rasterio.windows.Window.from_slices(*strip.slices)
                values[strip.slices] = file.read(1, window=window, out_dtype=np.float32)
    except RasterioError as error:
        raise InputError(f"{path} cannot be read ({error}). Delete it, and run the run's command again.") from error
    return values


def stored_metrics(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "metrics.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _unaided_score(folder: Path) -> Path | None:
    """Once a run has had corrections, `change_score.tif` cannot stand in for it."""
    metrics = stored_metrics(folder)
    names = ["change_score_unaided.tif", *([] if "unaided" in metrics else ["change_score.tif"])]
    return next((folder / name for name in names if metrics and (folder / name).is_file()), None)


def _views(path: Path) -> dict[str, np.ndarray]:
    if not path.exists():
        return {}
    with np.load(path) as stored:
        return {name: view.astype(np.float32) for name, view in stored.items()}


def _losses(path: Path) -> History:
    values: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines() if path.exists() else ()):
        stage, _ = row.pop("stage"), row.pop("step")
        for name in filter(row.get, row):
            values[stage][name].append(float(row[name]))
    return {
        stage: {name: np.array(each, np.float32) for name, each in terms.items()} for stage, terms in values.items()
    }
