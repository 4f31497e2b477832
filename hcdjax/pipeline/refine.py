"""Stretches distances into one score, and filters that with the dense CRF."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hcdjax.config import fields, from_fields
from hcdjax.ops.crf import dense_crf
from hcdjax.ops.difference import difference_image
from hcdjax.pair import Pair
from hcdjax.pipeline.score import score
from hcdjax.runs.detection import Detection
from hcdjax.runtime.scratch import blank
from hcdjax.tiling import devices
from hcdjax.tiling.tiles import Arrays, map_tiles
from hcdjax.tiling.window import Window, cut
from hcdjax.training.model import Tree
from hcdjax.training.scoring import unfiltered

CRF_REACH = 7  # In spatial sigmas. What the mean field carries further is lost in rounding.


def refine(detection: Detection, scratch: Path | None) -> Detection:
    """The detection with a score [H, W] in place of the method's own values."""
    scene, detector, crf = detection.scene, detection.detector, detection.detector.config.crf
    if detection.maps.scores.ndim == 2 and not crf.iterations:
        return detection

    def read(window: Window) -> tuple[np.ndarray, Pair | None]:
        return cut(detection.maps.scores, window, np.nan), detector.read(scene, window) if crf.iterations else None

    filtered = _filter(**crf)
    scores = blank(scene.grid.window.shape, scratch)
    halo = math.ceil(CRF_REACH * crf.spatial_sigma) if crf.iterations else 0
    size = 2 * detector.config.tile  # The halo is wide, and the work per pixel small.
    for tile, maps in map_tiles(filtered, detector.limits, read, scene.extent, halo=halo, size=size, label="filter"):
        scores[tile.slices] = maps["score"]
    return replace(detection, maps=replace(detection.maps, scores=scores))


@lru_cache(maxsize=8)  # The same function again, so that `jit` need not compile it again.
def _filter(later_bands: float, **crf: Any) -> Callable[[Any, Any], Arrays]:
    def filtered(limits: jax.Array, tile: tuple[jax.Array, Pair | None]) -> Arrays:
        values, pair = tile
        values = values if values.ndim == 2 else difference_image(values, limits)
        if pair:
            bands = jax.numpy.concatenate(pair[:2], axis=-1)
            values = dense_crf(values, bands.at[..., 1:].multiply(later_bands), pair.valid, **crf)
        return {"score": values}

    return filtered


def unfiltered_score(detection: Detection, data: Tree | None = None) -> np.ndarray:
    """The score [H, W] without the blur and the CRF. It is computed again, as few runs need it and maps are large."""
    detector, method = detection.detector, detection.detector.method
    if not (method.tiled or method._span):
        detector = replace(detector, method=replace(method, measure=lambda *given: unfiltered(method.measure(*given))))
    elif detection.maps.scores is not None and not detector.config.smoothing and not detector.config.crf.iterations:
        return np.array(detection.maps.scores)
    config = from_fields(dict(fields(detector.config)) | {"smoothing": 0.0, "crf.iterations": 0})
    detector = replace(detector, config=config, limits=None if detector.config.smoothing else detector.limits)
    with devices.local_only():
        scored = score(replace(detection, detector=detector), data, None)
        assert scored
        return np.array(refine(scored, None).maps.scores)
