"""Corrects the map: the user's kinds, then hints, threshold and least area. Nothing is trained."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hcdjax.corrections.checks import Checks, Survey
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.gaussian_process import mirrored
from hcdjax.corrections.propagation import HintedScore, HintFeatures
from hcdjax.corrections.regions import specks
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.runs.detection import Detection, Maps, histogram
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.scratch import blank
from hcdjax.tiling.tiles import TILE, split
from hcdjax.tiling.window import Window

THREADS = min(os.cpu_count() or 1, 4)


@dataclass(frozen=True)
class Corrected:
    """A detection with all that the user has added to it."""

    detection: Detection  # Unaided.
    survey: Survey
    corrections: Corrections = field(default_factory=Corrections)
    aided: Maps | None = None  # The maps under the corrections, if there are any.
    checks: Checks | None = None

    @classmethod
    def of(cls, detection: Detection, folder: Path | None) -> "Corrected":
        """With nothing added yet. Samples to check are kept in `folder`."""
        return cls(detection, Survey(folder, detection.scene.grid, detection.maps.scores))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "hint_features"}

    @property
    def maps(self) -> Maps:
        return self.aided or self.detection.maps

    @cached_property
    def hint_features(self) -> HintFeatures:
        scene, detector, maps = self.detection.scene, self.detection.detector, self.detection.maps
        read, pixels = partial(detector.read, scene), detector.config.sample_pixels
        return HintFeatures(scene, read, maps.scores, maps.kinds, maps.threshold, pixels)


def correct(
    current: Corrected,
    corrections: Corrections,
    scratch: Path | None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Corrected:
    """Applies these corrections in place of any earlier ones. `on_progress` gets the share that is done.

    Each correction goes into the score, so the map is always the score above the threshold.
    """
    if corrections == current.corrections:
        return current
    if corrections == Corrections():
        return replace(current, corrections=corrections, aided=None)
    detection, maps = current.detection, current.detection.maps
    aided, toggled, extent = maps, detection.toggled_kinds(corrections.kinds), detection.scene.extent
    if corrections.hints:
        hinted = HintedScore(current.hint_features, corrections.hints, toggled)
        scores = _hinted(detection, hinted, scratch, on_progress)
        aided = replace(maps, scores=scores, threshold=hinted.features.threshold)
    elif toggled or corrections.min_area:
        aided = replace(maps, scores=blank(maps.scores.shape, scratch))
        for strip in extent.strips():
            aided.scores[strip.slices] = _mirrored(maps, maps.score(strip), np.isin(maps.kinds[strip.slices], toggled))
    if corrections.threshold is not None:
        aided = replace(aided, threshold=corrections.threshold)
    if corrections.min_area:
        _drop_specks(detection, aided, corrections.min_area)
    if aided.scores is not maps.scores:
        aided = replace(aided, histogram=histogram(aided.scores, extent))
    return replace(current, corrections=corrections, aided=aided)


def _hinted(
    detection: Detection, hinted: HintedScore, scratch: Path | None, on_progress: Callable[[float], None]
) -> Any:
    extent, scores = detection.scene.extent, blank(detection.maps.scores.shape, scratch)
    tiles = [tile.overlap(extent) for tile in split(extent, TILE)]

    def follow(tile: Window) -> None:
        scores[tile.slices] = hinted.score(hinted.features.read(tile), tile)

    # The products are too small for BLAS to share out, so the tiles are.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(THREADS) as pool, progress_bar("hints", len(tiles)) as bar:
        for done, _ in enumerate(pool.map(follow, tiles), 1):
            bar.update()
            on_progress(done / len(tiles))
    return scores


def _drop_specks(detection: Detection, maps: Maps, min_area: float) -> None:
    """In place."""
    scene, areas = detection.scene, pixel_areas(detection.scene.grid)
    areas = np.ones(scene.grid.height) if areas is None else areas

    def strips() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((maps.score(strip) > maps.threshold, areas[strip.slices[0]]) for strip in scene.extent.strips())

    for strip, small in zip(scene.extent.strips(), specks(strips, min_area), strict=True):
        maps.scores[strip.slices] = _mirrored(maps, maps.score(strip), small)


def _mirrored(maps: Maps, score: np.ndarray, where: np.ndarray) -> np.ndarray:
    score = score.copy()
    score[where] = mirrored(score[where], maps.threshold)
    return score
