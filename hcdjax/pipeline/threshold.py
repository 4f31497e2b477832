"""Chooses one threshold for the whole scene."""

from dataclasses import replace

import numpy as np

from hcdjax.errors import TrainingError
from hcdjax.ops import thresholds
from hcdjax.runs.detection import Detection, histogram


def threshold(detection: Detection) -> Detection:
    """A trained model keeps the threshold that it has."""
    counts, detector = histogram(detection.maps.scores, detection.scene.extent), detection.detector
    if not counts.any():
        raise TrainingError("The fit is not finite, and gives no pixel a score. Try other bands or another method.")
    level = level_of(counts, detector.config.threshold if detector.threshold is None else detector.threshold)
    maps = replace(detection.maps, threshold=level, histogram=counts)
    return replace(detection, detector=replace(detector, threshold=level), maps=maps)


def level_of(counts: np.ndarray, rule: str | float) -> float:
    """For a histogram of scores, by the rule of `config.threshold`."""
    return float(getattr(thresholds, rule)(counts.astype(np.float32)) if isinstance(rule, str) else rule)
