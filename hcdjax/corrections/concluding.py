"""The end of every run, which each correction repeats: the corrected map, its metrics and its files."""

import hashlib
import json
import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hcdjax.corrections.applying import Corrected, correct
from hcdjax.corrections.checks import Checks
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.estimates import biases, checked
from hcdjax.corrections.history import Log
from hcdjax.corrections.store import values_of
from hcdjax.forks import refuse_fork
from hcdjax.outputs import write_maps
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.pipeline.align import Aligned
from hcdjax.pipeline.evaluate import doubts, figures
from hcdjax.runs.detection import MOST_KINDS
from hcdjax.runs.folder import UNAIDED, stored_metrics
from hcdjax.runtime.files import sha256
from hcdjax.runtime.progress import timed

LEAST_ANSWERS = 10  # From which a checked sample says more than the warnings do.
logger = logging.getLogger(__name__)


def conclude(
    current: Corrected,
    corrections: Corrections,
    folder: Path | None,
    seconds: dict[str, float],
    on_progress: Callable[[float], None] = lambda share: None,
) -> tuple[Corrected, dict[str, Any]]:
    """Applies the corrections, computes the metrics, and writes both to a folder that is claimed.

    `on_progress` gets the share that is done.
    """
    refuse_fork()
    with timed(seconds, "hints") if corrections.hints else nullcontext():
        current = correct(current, corrections, folder, lambda share: on_progress(share / 2))
    metrics = _metrics(current) | {"seconds": seconds}
    if folder and jax.process_index() == 0:
        write_maps(
            folder, current.detection, current.aided, current.zones, metrics, lambda share: on_progress((1 + share) / 2)
        )
        current = replace(current, detection=replace(current.detection, is_stored=True), zones=[])
        if "aid" in metrics or "checked" in metrics:
            replace(Log.of(folder), written=_fingerprint(folder, corrections, current.checks)).save(folder)
    return current, metrics


def is_written(folder: Path, corrections: Corrections, checks: Checks | None) -> bool:
    """Whether the folder's results were written from just these corrections and answers."""
    if corrections != Corrections() or (checks and checks.answers):
        return Log.of(folder).written == _fingerprint(folder, corrections, checks)
    return not ({"unaided", "checked"} & stored_metrics(folder).keys() or (folder / UNAIDED[0]).exists())


def _fingerprint(folder: Path, corrections: Corrections, checks: Checks | None) -> str:
    files = [sha256(path) for name in ("change_map.tif", "metrics.json") if (path := folder / name).exists()]
    edits = [sorted(values_of(corrections).items()), sorted(checks.answers.items()) if checks else []]
    return hashlib.sha256(json.dumps([files, edits]).encode()).hexdigest()


def _metrics(current: Corrected) -> dict[str, Any]:
    """The figures, and the `warnings`, which are also logged. `unaided` holds the figures without corrections."""
    detection, corrections = current.detection, current.corrections
    scene, checks = detection.scene, current.checks if current.checks and current.checks.answers else None
    is_checked = bool(checks and sum(answer is not None for answer in checks.answers.values()) >= LEAST_ANSWERS)
    warnings = doubts(detection, is_checked) + (biases(current, checks) if checks else [])
    for warning in warnings:
        logger.warning("%s", warning)
    result: dict[str, Any] = {**figures(current.maps, scene), "hints": len(corrections.hints), "warnings": warnings}
    if detection.detector.config.use_labels:
        result["supervised"] = True
    if checks:
        result["checked"] = checked(current, checks)
    in_map = detection.kinds_in_map(corrections.kinds)
    result["kinds"] = [
        {name: value for name, value in kind._asdict().items() if value is not None} | {"in_map": kind.kind in in_map}
        for kind in detection.kinds or ()
    ]
    if corrections.min_area:
        result["min_area"] = corrections.min_area
    if current.aided:
        result["aid"] = corrections.in_words()
        result["unaided"] = figures(detection.maps, scene)
        for kind, part in zip(result["kinds"], _parts_in_map(current), strict=False):
            kind["corrected"] = part
    if isinstance(scene, Aligned) and scene.displacement:
        result["displacement"] = scene.displacement
    return result


def _parts_in_map(current: Corrected) -> list[dict[str, float]]:
    """For each kind, the `pixels` and any `area_km2` of it that the corrected map holds."""
    scene, maps, areas = current.detection.scene, current.maps, pixel_areas(current.detection.scene.grid)
    by_row = np.zeros((scene.grid.height, MOST_KINDS + 1), np.int64)
    for strip in scene.extent.strips():
        kinds = maps.change_kind(strip) * (maps.score(strip) > maps.threshold)
        by_row[strip.slices[0]] = [np.bincount(row, minlength=MOST_KINDS + 1) for row in kinds]
    return [
        {"pixels": int(rows.sum())} | ({} if areas is None else {"area_km2": float(areas @ rows / 1e6)})
        for rows in by_row.T[1:]
    ]


def fitting_seconds(metrics: dict[str, Any]) -> dict[str, float]:
    """Of the stages that `conclude` does not repeat."""
    return {stage: time for stage, time in metrics.get("seconds", {}).items() if stage not in ("hints", "write")}
