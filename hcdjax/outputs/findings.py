"""What a run found, as the writers take it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hcdjax.data.hints import Hint
from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.outputs.detector import Detector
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


class Advice(NamedTuple):
    """All that a user has said about a map."""

    hints: tuple[Hint, ...] = ()
    threshold: float | None = None  # In place of the method's.


@dataclass(frozen=True)
class Findings:
    scene: Scene
    detector: Detector  # With its limits and threshold set.
    losses: History
    maps: Maps
    advice: Advice = field(default_factory=Advice)
    unaided: Maps | None = None  # What `maps` were before the advice, if there is any.
