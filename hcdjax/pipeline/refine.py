"""Stretches distances into one score, and filters that with the dense CRF."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hcdjax.data.scene import Pair
from hcdjax.ops.crf import dense_crf
from hcdjax.ops.difference import difference_image
from hcdjax.pipeline.score import Scored
from hcdjax.runtime.tiles import Maps, blank, map_tiles
from hcdjax.runtime.window import Window, cut

CRF_REACH = 7  # In spatial sigmas. What the mean field carries further is lost in rounding.


def refine(scored: Scored, scratch: Path | None) -> Scored:
    """The same, with a score [H, W] for its values."""
    scene, detector, crf = scored.scene, scored.detector, scored.detector.config.crf
    if scored.values.ndim == 2 and not crf.iterations:
        return scored

    def read(window: Window) -> tuple[np.ndarray, Pair | None]:
        return cut(scored.values, window, np.nan), detector.read(scene, window) if crf.iterations else None

    score = _scorer(**crf)
    scores = blank(scene.grid.window.shape, scratch)
    halo = math.ceil(CRF_REACH * crf.spatial_sigma) if crf.iterations else 0
    size = 2 * detector.config.tile  # The halo is wide, and the work per pixel small.
    for tile, maps in map_tiles(score, detector.limits, read, scene.extent, halo=halo, size=size, label="filter"):
        scores[tile.slices] = maps["score"]
    return replace(scored, values=scores)


@lru_cache(maxsize=8)  # The same function again, so that `jit` need not compile it again.
def _scorer(later_bands: float, **crf: Any) -> Callable[[Any, Any], Maps]:
    def score(limits: jax.Array, tile: tuple[jax.Array, Pair | None]) -> Maps:
        values, pair = tile
        values = values if values.ndim == 2 else difference_image(values, limits)
        if pair:
            bands = jax.numpy.concatenate(pair[:2], axis=-1)
            values = dense_crf(values, bands.at[..., 1:].multiply(later_bands), pair.valid, **crf)
        return {"score": values}

    return score
