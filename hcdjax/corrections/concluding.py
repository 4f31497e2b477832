"""The end of every run, which each correction repeats: the corrected map, its metrics and its files."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax

from hcdjax.corrections.applying import Corrected, correct
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.estimates import biases, checked
from hcdjax.forks import refuse_fork
from hcdjax.outputs import write_maps
from hcdjax.pipeline.align import Aligned
from hcdjax.pipeline.evaluate import doubts, figures
from hcdjax.runtime.progress import timed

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
        write_maps(folder, current.detection, current.aided, metrics, lambda share: on_progress((1 + share) / 2))
    return current, metrics


def _metrics(current: Corrected) -> dict[str, Any]:
    """The figures, and the `warnings`, which are also logged. `unaided` holds the figures without corrections."""
    detection, corrections = current.detection, current.corrections
    scene, checks = detection.scene, current.checks if current.checks and current.checks.answers else None
    warnings = doubts(detection) + (biases(current, checks) if checks else [])
    for warning in warnings:
        logger.warning("%s", warning)
    result = {**figures(current.maps, scene), "hints": len(corrections.hints), "warnings": warnings}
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
    if isinstance(scene, Aligned) and scene.displacement:
        result["displacement"] = scene.displacement
    return result


def fitting_seconds(metrics: dict[str, Any]) -> dict[str, float]:
    """Of the stages that `conclude` does not repeat."""
    return {stage: time for stage, time in metrics.get("seconds", {}).items() if stage not in ("hints", "write")}
