"""What a run found: the scene, the model and its maps."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.hints import Corrections
from hcdjax.hints.following import HintFeatures
from hcdjax.ops import thresholds
from hcdjax.runs.model import Detector
from hcdjax.runtime.window import Window, overview
from hcdjax.training.loop import History

NO_DATA = 255
VIEW_PIXELS = 2**20  # Of a picture in the report.
STATISTICS_PIXELS = 2**22  # Statistics of a larger map are taken on a regular sample of it.


@dataclass(frozen=True)
class Maps:
    """A scene's score, read in windows, with what was learnt about it on the way."""

    scores: Any  # [H, W], in memory or on disk.
    threshold: float
    histogram: np.ndarray
    views: dict[str, np.ndarray]  # Small pictures of the method's other maps.

    def score(self, window: Window) -> np.ndarray:
        return self.scores[window.slices]

    def change_map(self, window: Window) -> np.ndarray:
        score = self.score(window)
        return np.where(np.isnan(score), np.uint8(NO_DATA), score > self.threshold)

    def labelled(self, truth: Raster) -> tuple[np.ndarray, np.ndarray]:
        """Scores and labels, [n] each, of the pixels that have both."""
        score = overview(self.score, self.scores.shape, STATISTICS_PIXELS)
        labels = truth.overview(STATISTICS_PIXELS)[..., 0]
        known = ~np.isnan(score + labels)
        return score[known], labels[known] == 1


@dataclass(frozen=True)
class Detection:
    """What the stages hand on to corrections, the metrics and the writers."""

    scene: Scene
    detector: Detector  # With its limits and threshold set.
    losses: History
    maps: Maps
    corrections: Corrections = field(default_factory=Corrections)
    unaided: Maps | None = None  # What `maps` were before the corrections, if there are any.

    @cached_property
    def hint_features(self) -> HintFeatures:
        maps, read = self.unaided or self.maps, partial(self.detector.read, self.scene)
        return HintFeatures(self.scene, read, maps.scores, maps.threshold, self.detector.config.sample_pixels)


def histogram(scores: Any, within: Window) -> np.ndarray:
    counts = np.zeros(thresholds.BINS, np.int64)
    for strip in within.strips():
        counts += thresholds.histogram(scores[strip.slices])
    return counts
