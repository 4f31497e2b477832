"""Corrects the map: the user's kinds, then hints, threshold and least area. Nothing is trained."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from hcdjax.corrections.checks import Checks, Survey
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.kinds import MovedKinds, lowered
from hcdjax.corrections.propagation import HintedScore, HintFeatures
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.outputs.zones import Zone
from hcdjax.runs.detection import NO_DATA, Detection, Maps, from_preview, histogram, preview_step
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.scratch import blank
from hcdjax.tiling.regions import Regions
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
    zones: list[Zone] = field(default_factory=list)  # That are yet to be stored.

    @classmethod
    def of(cls, detection: Detection, folder: Path | None) -> "Corrected":
        """With nothing added yet. Samples to check are kept in `folder`."""
        return cls(detection, Survey(folder, detection.scene.grid, detection.maps.scores))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("hint_features", "nearest_kinds")}

    @property
    def maps(self) -> Maps:
        return self.aided or self.detection.maps

    @cached_property
    def hint_features(self) -> HintFeatures:
        scene, detector, maps = self.detection.scene, self.detection.detector, self.detection.maps
        read, pixels = partial(detector.read, scene), detector.config.sample_pixels
        return HintFeatures(scene, read, maps.scores, maps.kinds, maps.threshold, pixels)

    @cached_property
    def nearest_kinds(self) -> np.ndarray:
        """For each pixel of the preview [h, w], the kind that lies nearest."""
        step = preview_step(self.detection.scene)
        kinds = np.nan_to_num(self.detection.maps.kinds[::step, ::step]) % NO_DATA
        return kinds[tuple(ndimage.distance_transform_edt(kinds == 0, return_distances=False, return_indices=True))]


class CorrectedScore:
    """The score under all corrections but the least area. The files and the review page both take it from here."""

    def __init__(self, current: Corrected, corrections: Corrections) -> None:
        self._current, self._maps = current, current.detection.maps
        self.moved = MovedKinds.of(current.detection, corrections.kinds)
        self.hinted = HintedScore(current.hint_features, corrections.hints, self.moved) if corrections.hints else None
        self._own = self.hinted.features.threshold if self.hinted else self._maps.threshold
        self.threshold = self._own if corrections.threshold is None else corrections.threshold
        offered = {kind.kind for kind in current.detection.kinds or ()}
        is_lower = corrections.kinds is not None and self.threshold < self._own
        self._unwanted = list(offered - set(corrections.kinds or ())) if is_lower else []
        # Equal keys give equal scores.
        self.key = corrections.hints, self.moved, self._unwanted and (self._unwanted, self.threshold)

    def __call__(self, window: Window, step: int, features: Callable[[], np.ndarray]) -> np.ndarray:
        """[h, w] for every `step`-th pixel. `features` gives `HintFeatures.read` for those, and is called for hints."""
        at = tuple(slice(each.start, each.stop, step) for each in window.slices)
        score = self.hinted.score(features(), window, step) if self.hinted else self._maps.scores[at]
        if any(self.moved) and not self.hinted:
            score = self.moved.scores(score, self._maps.kinds[at], self._own)
        if self._unwanted:  # A lower threshold is not to bring back what the user left out, nor the rim around it.
            kinds, lattice = self._maps.kinds[at], preview_step(self._current.detection.scene)
            nearest = np.where(kinds > 0, kinds, from_preview(self._current.nearest_kinds, lattice, at))
            held = np.minimum(score * (self.threshold / self._own), self.threshold)
            score = np.where(np.isin(nearest, self._unwanted) & (score <= self._own), held, score)
        return score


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
    score, scores = CorrectedScore(current, corrections), maps.scores
    if corrections._replace(threshold=None) != Corrections():
        scores = _in_tiles(current, score, scratch, on_progress)
    aided = replace(maps, scores=scores, threshold=score.threshold)
    if corrections.min_area:
        _drop_specks(detection, aided, corrections.min_area)
    if scores is not maps.scores:
        aided = replace(aided, histogram=histogram(scores, detection.scene.extent))
    return replace(current, corrections=corrections, aided=aided)


def _in_tiles(
    current: Corrected, score: CorrectedScore, scratch: Path | None, on_progress: Callable[[float], None]
) -> Any:
    extent, scores = current.detection.scene.extent, blank(current.detection.maps.scores.shape, scratch)
    tiles = [tile.overlap(extent) for tile in split(extent, TILE)]

    def follow(tile: Window) -> None:
        scores[tile.slices] = score(tile, 1, lambda: current.hint_features.read(tile))

    # The products are too small for BLAS to share out, so the tiles are.
    bar = progress_bar("corrections", len(tiles))
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(THREADS) as pool, bar as progress:
        for done, _ in enumerate(pool.map(follow, tiles), 1):
            progress.update()
            on_progress(done / len(tiles))
    return scores


def _drop_specks(detection: Detection, maps: Maps, min_area: float) -> None:
    """In place."""
    scene = detection.scene
    regions = Regions(lambda strip: maps.score(strip) > maps.threshold, scene.extent, pixel_areas(scene.grid))
    for strip, small in regions.masks(regions.sizes < min_area):
        maps.scores[strip.slices] = lowered(maps.score(strip), small, maps.threshold)
