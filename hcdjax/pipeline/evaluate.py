"""The figures of `metrics.json`. This and the report are all that see a truth."""

import logging
from typing import Any

import numpy as np

from hcdjax.data.scene import Scene
from hcdjax.ops import metrics
from hcdjax.pipeline.align import Aligned
from hcdjax.pipeline.check import biases, checked
from hcdjax.pipeline.judge import judge
from hcdjax.runs.detection import NO_DATA, Detection, Maps

logger = logging.getLogger(__name__)


def evaluate(detection: Detection) -> dict[str, Any]:
    """The figures, and the `warnings`, which are also logged. `unaided` holds the figures without corrections."""
    scene, warnings = detection.scene, doubts(detection)
    checks = detection.checks if detection.checks and detection.checks.answers else None
    warnings += biases(detection, checks) if checks else []
    for warning in warnings:
        logger.warning("%s", warning)
    result = {**figures(detection.maps, scene), "hints": len(detection.corrections.hints), "warnings": warnings}
    if checks:
        result["checked"] = checked(detection, checks)
    chosen = detection.chosen(detection.corrections.kinds)
    result["kinds"] = [
        {name: value for name, value in kind._asdict().items() if value is not None} | {"in_map": kind.kind in chosen}
        for kind in detection.kinds or ()
    ]
    if detection.corrections.min_area:
        result["min_area"] = detection.corrections.min_area
    if detection.unaided:
        result["aid"] = detection.corrections.in_words()
        result["unaided"] = figures(detection.unaided, scene)
    if isinstance(scene, Aligned) and scene.displacement:
        result["displacement"] = scene.displacement
    return result


def doubts(detection: Detection) -> list[str]:
    scene, detector = detection.scene, detection.detector
    read = [warning for raster in scene.rasters.values() for warning in raster.warnings]
    aligning = scene.doubts if isinstance(scene, Aligned) else ()
    return [
        *read,
        *aligning,
        *detector.method.doubts(detector.model),
        *([] if scene.is_one_image else judge(detection)),
    ]


def figures(maps: Maps, scene: Scene) -> dict[str, float]:
    """Pixels without data or without a label count nowhere."""
    classes, counts = np.zeros(NO_DATA + 1, np.int64), np.zeros(4, np.int64)
    for strip in scene.extent.strips():
        change_map = maps.change_map(strip)
        classes += np.bincount(change_map.ravel(), minlength=NO_DATA + 1)
        if scene.truth:
            truth = scene.truth.read(strip)[..., 0]
            known = (change_map != NO_DATA) & ~np.isnan(truth)
            counts += metrics.confusion(change_map[known] == 1, truth[known] == 1)
    unchanged, changed = classes[:2].tolist()
    result = {
        "changed_fraction": changed / (unchanged + changed),
        "changed_pixels": changed,
        "threshold": maps.threshold,
    }
    if scene.truth:
        confusion = metrics.Confusion(*counts.tolist())
        result |= {"auc": metrics.auc(*maps.labelled(scene.truth))}
        result |= metrics.agreement(confusion) | confusion._asdict()
    return result
