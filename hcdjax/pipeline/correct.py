"""Corrects the map: the user's kinds, then hints, threshold and least area. Nothing is trained."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hcdjax.hints import Corrections
from hcdjax.hints.following import HintedScore
from hcdjax.ops.kinds import mirrored
from hcdjax.ops.regions import specks
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.runs.detection import Detection, Maps, histogram
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.tiles import TILE, blank, split
from hcdjax.runtime.window import Window

THREADS = min(os.cpu_count() or 1, 4)


def correct(
    detection: Detection,
    corrections: Corrections,
    scratch: Path | None,
    tell: Callable[[float], None] = lambda share: None,
) -> Detection:
    """The detection under these corrections alone, whatever it had before. `tell` hears what share is done.

    Each correction goes into the score, so the map is always the score above the threshold.
    """
    if corrections == detection.corrections:
        return detection
    maps = detection.unaided or detection.maps
    detection = replace(detection, maps=maps, corrections=Corrections(), unaided=None)
    if corrections == Corrections():
        return detection
    aided, turned, extent = maps, detection.turned(corrections.kinds), detection.scene.extent
    if corrections.hints:
        scores = _hinted(detection, HintedScore(detection.hint_features, corrections.hints, turned), scratch, tell)
        aided = replace(maps, scores=scores, threshold=detection.hint_features.threshold)
    elif turned or corrections.min_area:
        aided = replace(maps, scores=blank(maps.scores.shape, scratch))
        for strip in extent.strips():
            aided.scores[strip.slices] = _mirrored(maps, maps.score(strip), np.isin(maps.kinds[strip.slices], turned))
    if corrections.threshold is not None:
        aided = replace(aided, threshold=corrections.threshold)
    if corrections.min_area:
        _drop_specks(detection, aided, corrections.min_area)
    if aided.scores is not maps.scores:
        aided = replace(aided, histogram=histogram(aided.scores, extent))
    return replace(detection, maps=aided, corrections=corrections, unaided=maps)


def _hinted(detection: Detection, hinted: HintedScore, scratch: Path | None, tell: Callable[[float], None]) -> Any:
    extent, scores = detection.scene.extent, blank(detection.maps.scores.shape, scratch)
    tiles = [tile.overlap(extent) for tile in split(extent, TILE)]

    def follow(tile: Window) -> None:
        scores[tile.slices] = hinted.score(hinted.features.read(tile), tile)

    # The products are too small for BLAS to share out, so the tiles are.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(THREADS) as pool, progress_bar("hints", len(tiles)) as bar:
        for done, _ in enumerate(pool.map(follow, tiles), 1):
            bar.update()
            tell(done / len(tiles))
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
