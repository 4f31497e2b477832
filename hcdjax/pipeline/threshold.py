"""Chooses one threshold for the whole scene."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hcdjax.errors import TrainingError
from hcdjax.hints.checks import Survey
from hcdjax.ops import thresholds
from hcdjax.pipeline.score import Scored
from hcdjax.runs.detection import Detection, Maps, histogram, preview_of


def threshold(scored: Scored, folder: Path | None = None) -> Detection:
    """A trained model keeps the threshold that it has."""
    counts, detector = histogram(scored.values, scored.scene.extent), scored.detector
    if not counts.any():
        raise TrainingError("The fit is not finite, and gives no pixel a score. Try other bands or another method.")
    rule = detector.config.threshold if detector.threshold is None else detector.threshold
    level = float(getattr(thresholds, rule)(counts.astype(np.float32)) if isinstance(rule, str) else rule)
    maps = Maps(scored.values, level, counts, scored.views, scored.kinds)
    scene, survey = scored.scene, Survey(folder, scored.scene.grid, scored.values)
    return Detection(scene, replace(detector, threshold=level), scored.losses, maps, preview_of(scene), survey)
