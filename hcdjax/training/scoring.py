"""Applies a model to a whole pair. Training's updates, `Method.score` and the pipeline all tile it in this one way."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import jax
import numpy as np

from hcdjax.ops.filters import blur_radius, local_mean
from hcdjax.pair import Pair
from hcdjax.tiling.pairs import map_pair
from hcdjax.tiling.reach import Reach, checked_reach
from hcdjax.tiling.tiles import TILE, in_blocks
from hcdjax.training.model import Model, Tree

Measure = Callable[[Model, Pair], Tree]


def scene_maps(measure: Measure, model: Model, pair: Pair, label: str, smoothing: float = 0, size: int = TILE) -> Tree:
    """The maps of `measure` for a whole pair, NaN where it is not valid. It works under any transformation."""
    function, reach = tile_function(measure, model, (pair.before.shape[2], pair.after.shape[2]), smoothing)
    return map_pair(function, model, pair, halo=reach.halo, stride=reach.stride, label=label, size=size)


def whole_maps(measure: Measure, model: Model, pair: Pair, smoothing: float = 0) -> Tree:
    """The maps of a `measure` that is not tiled, in NumPy, and NaN where the pair is not valid."""
    maps = jax.device_get(blurred(measure, smoothing)(model, pair))
    return {name: np.where(pair.valid if x.ndim == 2 else pair.valid[..., None], x, np.nan) for name, x in maps.items()}


def unfiltered(maps: Tree) -> Tree:
    """With the score from before the method's own filter, if it gives that."""
    return maps | {"score": maps["unfiltered"]} if "unfiltered" in maps else maps


def tile_function(measure: Measure, model: Model, bands: tuple[int, int], smoothing: float) -> tuple[Measure, Reach]:
    """What is applied to each tile, with its distances blurred by `smoothing`, and how far that looks."""
    reach = checked_reach(measure, replace(model, dtype="float32"), bands, model.reach)
    function = _composed(measure, reach if model.modules and reach.is_local else None, smoothing)
    return function, reach._replace(halo=reach.halo + blur_reach(smoothing, reach.stride))


@lru_cache(maxsize=8)  # The same function again, so that `jit` need not compile it again.
def _composed(measure: Measure, blocks: Reach | None, smoothing: float) -> Measure:
    """Networks run in blocks, which keep their activations in a CPU's cache."""

    def function(model: Model, pair: Pair) -> Tree:
        return in_blocks(partial(measure, model), pair, blocks.halo, blocks.stride) if blocks else measure(model, pair)

    return blurred(function, smoothing)


def blurred(measure: Measure, sigma: float) -> Measure:
    """With its distances blurred, since the range of noisy ones says little about change."""

    def function(model: Model, pair: Pair) -> Tree:
        maps = measure(model, pair)
        return maps | {name: local_mean(maps[name], pair.valid, sigma) for name in maps.keys() & {"distances"}}

    return function if sigma else measure


def blur_reach(sigma: float, stride: int) -> int:
    return math.ceil(blur_radius(sigma) / stride) * stride


def evenly_lit(pair: Pair, positions: np.ndarray, illumination_gradient: np.ndarray) -> Pair:
    """Subtracts a linear illumination gradient [C, 2] from the after image, given each pixel's position [H, W, 2]."""
    return pair._replace(after=np.where(pair.valid[..., None], pair.after - positions @ illumination_gradient.T, 0))
