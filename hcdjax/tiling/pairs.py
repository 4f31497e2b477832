"""Tiled maps of a pair, whose gaps are filled first so that no filter meets a false edge."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hcdjax.ops.filters import FILL_SIGMA, blur_radius, fill_gaps
from hcdjax.ops.tracing import is_traced
from hcdjax.pair import Pair
from hcdjax.tiling.tiles import TILE, Arrays, even_tiles, for_bands, map_tiles
from hcdjax.tiling.window import Window, cut

FILL_MARGIN = blur_radius(FILL_SIGMA)


def map_pair_tiles(
    function: Callable[[Any, Pair], Arrays],
    shared: Any,
    read: Callable[[Window], Pair],
    area: Window,
    *,
    halo: int,
    **options: Any,
) -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
    """`map_tiles` on a pair whose gaps are filled first. The maps are NaN where it is not valid."""
    return map_tiles(_masked(function), shared, read, area, halo=halo + FILL_MARGIN, **options)


def map_pair(
    function: Callable[[Any, Pair], Arrays],
    shared: Any,
    pair: Pair,
    *,
    halo: int,
    label: str,
    size: int = TILE,
    stride: int = 1,
) -> Arrays:
    """The maps `function(shared, tile)` of a whole pair in memory, NaN where it is not valid.

    Concrete tiles are shared out over the devices, and give NumPy. Under a transformation, the same tiles are taken
    by one traced loop.
    """
    area, size = Window(0, 0, *pair.valid.shape), for_bands(size, pair.before.shape[2] + pair.after.shape[2])
    if is_traced((shared, pair)):
        return _traced_map(partial(_masked(function), shared), pair, even_tiles(area, size, stride), halo + FILL_MARGIN)
    pair, whole = jax.device_get(pair), {}

    def read(window: Window) -> Pair:
        return Pair(*(cut(image, window, 0) for image in pair))

    for tile, maps in map_pair_tiles(function, shared, read, area, halo=halo, label=label, size=size, stride=stride):
        for name, values in maps.items():
            if name not in whole:
                whole[name] = np.empty(area.shape + values.shape[2:], values.dtype)
            whole[name][tile.slices] = values
    return whole


def _traced_map(function: Callable[[Pair], Arrays], pair: Pair, tiles: list[Window], halo: int) -> Arrays:
    (height, width), last = pair.valid.shape, tiles[-1]
    margins = [(halo, last.bottom - height + halo), (halo, last.right - width + halo), (0, 0)]
    padded = jax.tree.map(lambda image: jnp.pad(image, margins[: image.ndim]), pair)

    def one_tile(corner: jax.Array) -> Arrays:
        def cut_out(image: jax.Array) -> jax.Array:
            shape = *last.grown(halo).shape, *image.shape[2:]
            return lax.dynamic_slice(image, jnp.pad(corner, (0, image.ndim - 2)), shape)

        return jax.tree.map(lambda values: values[halo:-halo, halo:-halo], function(jax.tree.map(cut_out, padded)))

    def assemble(stack: jax.Array) -> jax.Array:
        grid = stack.reshape(last.bottom // last.height, -1, *stack.shape[1:]).swapaxes(1, 2)
        return grid.reshape(last.bottom, last.right, *stack.shape[3:])[:height, :width]

    return jax.tree.map(assemble, lax.map(one_tile, np.array([tile[:2] for tile in tiles], np.int32)))


@jax.jit
def filled(pair: Pair) -> Pair:
    return Pair(fill_gaps(pair.before, pair.valid), fill_gaps(pair.after, pair.valid), pair.valid)


@lru_cache(maxsize=8)  # The same function again, so that `jit` need not compile it again.
def _masked(function: Callable[[Any, Pair], Arrays]) -> Callable[[Any, Pair], Arrays]:
    def masked(shared: Any, pair: Pair) -> Arrays:
        pair = Pair(*(image[FILL_MARGIN:-FILL_MARGIN, FILL_MARGIN:-FILL_MARGIN] for image in filled(pair)))

        def mask(values: jax.Array) -> jax.Array:
            values = jnp.where(pair.valid if values.ndim == 2 else pair.valid[..., None], values, jnp.nan)
            return jnp.pad(values, [(FILL_MARGIN, FILL_MARGIN)] * 2 + [(0, 0)] * (values.ndim - 2))

        return jax.tree.map(mask, function(shared, pair))

    return masked
