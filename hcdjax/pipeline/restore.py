"""Reads the unaided findings of a finished run back from its folder, in place of the stages that found them."""

import csv
import json
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from hcdjax.data.formats.gdal import gdal_settings, open_dataset
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.outputs.detector import MODEL_FOLDER, Detector
from hcdjax.outputs.findings import Findings, Maps
from hcdjax.outputs.writing import VIEWS
from hcdjax.pipeline.threshold import histogram
from hcdjax.runtime.canvas import blank
from hcdjax.training.loop import History


def is_finished(folder: Path) -> bool:
    return os.path.isdir(folder / MODEL_FOLDER) and _unaided_score(folder) is not None


def restore(folder: Path, scene: Scene, detector: Detector) -> Findings:
    """Of a folder that `is_finished`."""
    path, scores = _unaided_score(folder), blank(scene.grid.window.shape, folder)
    assert path and detector.threshold is not None
    try:
        with gdal_settings(), open_dataset(str(path.absolute()), online=False) as file:
            if file.shape != scores.shape:
                raise RasterioError("it is not of the scene's size")
            for strip in scene.extent.strips():
                scores[strip.slices] = file.read(1, window=rasterio.windows.Window.from_slices(*strip.slices))
    except RasterioError as error:
        raise InputError(f"{path} cannot be read ({error}). Delete it, and run the run's command again.") from error
    maps = Maps(scores, detector.threshold, histogram(scores, scene.extent), _views(folder / VIEWS))
    return Findings(scene, detector, _losses(folder / "losses.csv"), maps)


def stored_metrics(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "metrics.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _unaided_score(folder: Path) -> Path | None:
    """Once a run has had advice, `change_score.tif` cannot stand in for it."""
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
