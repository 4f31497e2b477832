"""Chooses one threshold for the whole scene."""

from dataclasses import replace
from typing import Any

import numpy as np

from hcdjax.errors import TrainingError
from hcdjax.ops import thresholds
from hcdjax.outputs.findings import Findings, Maps
from hcdjax.pipeline.score import Scored
from hcdjax.runtime.window import Window


def threshold(scored: Scored) -> Findings:
    """A trained model keeps the threshold that it has."""
    counts, detector = histogram(scored.values, scored.scene.extent), scored.detector
    if not counts.any():
        raise TrainingError("The fit is not finite, and gives no pixel a score. Try other bands or another method.")
    rule = detector.config.threshold if detector.threshold is None else detector.threshold
    level = float(getattr(thresholds, rule)(counts.astype(np.float32)) if isinstance(rule, str) else rule)
    maps = Maps(scored.values, level, counts, scored.views)
    return Findings(scored.scene, replace(detector, threshold=level), scored.losses, maps)


def histogram(scores: Any, within: Window) -> np.ndarray:
    counts = np.zeros(thresholds.BINS, np.int64)
    for strip in within.strips():
        counts += thresholds.histogram(scores[strip.slices])
    return counts
