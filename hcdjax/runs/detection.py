"""What a run found: the scene, the model and its maps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from hcdjax.data.raster import Grid, Raster
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.ops import thresholds
from hcdjax.pair import Pair
from hcdjax.runs.model import Detector
from hcdjax.tiling.window import Overview, Window, overview

History = dict[str, dict[str, np.ndarray]]  # Each loss term's value at each step, by stage and term.
NO_DATA = 255
MOST_KINDS = 6
VIEW_PIXELS = 2**20  # Of a picture in the report.
STATISTICS_PIXELS = 2**22  # Statistics of a larger map are taken on a regular sample of it.
FEW_LABELS = 2**14  # In one strip.


class Kind(NamedTuple):
    """A kind of change, as `metrics.json` lists it."""

    kind: int  # From 1, by area.
    pixels: int
    area_km2: float | None
    clear: bool  # Whether the unaided map holds it.
    words: str
    places: list[list[int]]  # Rows and columns where it is typical.


@dataclass(frozen=True)
class Maps:
    """A scene's score, read in windows, with what was learnt about it on the way."""

    scores: Any = None  # [H, W], in memory or on disk. Until they are filtered, they may be distances [H, W, K].
    threshold: float = math.nan
    histogram: Any = None
    views: dict[str, np.ndarray] = field(default_factory=dict)  # Small pictures of the method's other maps.
    kinds: Any = None  # [H, W]: each pixel's `Kind`, or 0. Until those are numbered, the method's own, if any.

    def score(self, window: Window) -> np.ndarray:
        return self.scores[window.slices]

    def preview(self) -> np.ndarray:
        """The score at the pixels of `Detection.preview`."""
        return overview(self.score, self.scores.shape, VIEW_PIXELS)

    def change_map(self, window: Window) -> np.ndarray:
        score = self.score(window)
        return np.where(np.isnan(score), np.uint8(NO_DATA), score > self.threshold)

    def change_kind(self, window: Window) -> np.ndarray:
        return np.where(np.isnan(self.score(window)), NO_DATA, self.kinds[window.slices]).astype(np.uint8)

    def labelled(self, truth: Raster) -> tuple[np.ndarray, np.ndarray]:
        """Scores and labels, [n] each, of the pixels that have both."""
        step, parts = Overview(self.scores.shape, STATISTICS_PIXELS).step, []
        for strip in truth.grid.window.strips():
            score, labels = self.score(strip), truth.read(strip)[..., 0]
            known = ~np.isnan(score + labels)
            # Few labels, such as surveyed points, would all fall between the pixels of a sample.
            every = step**2 if known.sum() > FEW_LABELS else 1
            parts.append((score[known][::every], labels[known][::every] == 1))
        scores, changed = map(np.concatenate, zip(*parts, strict=True))
        return scores, changed


@dataclass(frozen=True)
class Detection:
    """A run without any help from the user. Each stage of the pipeline fills in more of it."""

    scene: Scene
    detector: Detector
    preview: Scene  # From `preview_of`.
    losses: History = field(default_factory=dict)
    maps: Maps = field(default_factory=Maps)
    kinds: tuple[Kind, ...] | None = None  # None until the flagged ground is sorted into them.
    is_stored: bool = False  # Whether its folder holds its model and maps.

    def read_preview(self) -> tuple[Pair, np.ndarray]:
        """The scaled images at the preview's pixels, valid where they have a score, and the score [h, w]."""
        pair, score = self.detector.read(self.preview, self.preview.grid.window), self.maps.preview()
        return pair._replace(valid=pair.valid & ~np.isnan(score)), score

    def kinds_in_map(self, choice: tuple[int, ...] | None) -> list[int]:
        """The kinds that the map holds under a user's choice. Without one, those are the clear kinds."""
        return [each.kind for each in self.kinds or () if (each.clear if choice is None else each.kind in choice)]

    def check_offered(self, choice: tuple[int, ...] | None) -> None:
        count = len(self.kinds or ())
        if choice and max(choice) > count:
            offered = {0: "it found no change", 1: "it has only kind 1"}.get(count, f"choose from 1 to {count}")
            raise InputError(f"This map has no kind {max(choice)}: {offered}.")


def preview_step(scene: Scene) -> int:
    return Overview(scene.grid.window.shape, VIEW_PIXELS).step


def from_preview(values: np.ndarray, step: int, slices: tuple[slice, ...]) -> np.ndarray:
    """The nearest of a preview's values [h, w, ...], for those rows and columns of the scene."""
    rows, cols = ((np.r_[each] + step // 2) // step for each in slices)
    return values.take(rows, 0, mode="clip").take(cols, 1, mode="clip")


def preview_of(scene: Scene, stored: Mapping[str, np.ndarray] | None = None) -> Scene:
    """The scene at the pixels of a report's picture. Each image is read once, when first needed, unless `stored`."""
    step = preview_step(scene)
    transform = scene.grid.transform and scene.grid.transform @ Affine.scale(step)
    grid = Grid(-(-scene.grid.height // step), -(-scene.grid.width // step), scene.grid.crs, transform)

    def small(role: str, raster: Raster) -> Raster:
        values = cache(lambda: stored[role] if stored and role in stored else raster.overview(VIEW_PIXELS))
        return replace(raster, grid=grid, fetch=lambda window: values()[window.slices], other_reading=None)

    rasters: dict[str, Any] = {role: small(role, raster) for role, raster in scene.rasters.items()}
    return Scene(scene.name, **rasters) if step > 1 else scene


def histogram(scores: Any, within: Window) -> np.ndarray:
    counts = np.zeros(thresholds.BINS, np.int64)
    for strip in within.strips():
        counts += thresholds.histogram(scores[strip.slices])
    return counts
