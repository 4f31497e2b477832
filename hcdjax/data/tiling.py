"""Tiled maps of a pair, whose gaps are filled first so that no filter meets a false edge."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hcdjax.data.scene import Pair
from hcdjax.ops.filters import FILL_SIGMA, blur_radius, fill_gaps
from hcdjax.runtime.tiles import Maps, map_tiles
from hcdjax.runtime.window import Window, cut

FILL_MARGIN = blur_radius(FILL_SIGMA)


def map_pair_tiles(
    function: Callable[[Any, Pair], Maps],
    shared: Any,
    read: Callable[[Window], Pair],
    area: Window,
    *,
    halo: int,
    **options: Any,
) -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
    """`map_tiles` on a pair whose gaps are filled first. The maps are NaN where it is not valid."""
    return map_tiles(_masked(function), shared, read, area, halo=halo + FILL_MARGIN, **options)


def map_pair(function: Callable[[Any, Pair], Maps], shared: Any, pair: Pair, **options: Any) -> dict[str, np.ndarray]:
    """`map_pair_tiles` over a pair in memory, put together again."""
    pair, area = jax.device_get(pair), Window(0, 0, *pair.valid.shape)
    whole: dict[str, np.ndarray] = {}
    tiles = map_pair_tiles(function, shared, lambda at: Pair(*(cut(x, at, 0) for x in pair)), area, **options)
    for tile, maps in tiles:
        for name, values in maps.items():
            if name not in whole:
                whole[name] = np.empty(area.shape + values.shape[2:], values.dtype)
            whole[name][tile.slices] = values
    return whole


@jax.jit
def filled(pair: Pair) -> Pair:
    return Pair(fill_gaps(pair.before, pair.valid), fill_gaps(pair.after, pair.valid), pair.valid)


@lru_cache(maxsize=8)  # The same function again, so that `jit` need not compile it again.
def _masked(function: Callable[[Any, Pair], Maps]) -> Callable[[Any, Pair], Maps]:
    def masked(shared: Any, pair: Pair) -> Maps:
        pair = Pair(*(image[FILL_MARGIN:-FILL_MARGIN, FILL_MARGIN:-FILL_MARGIN] for image in filled(pair)))

        def mask(values: jax.Array) -> jax.Array:
            values = jnp.where(pair.valid if values.ndim == 2 else pair.valid[..., None], values, jnp.nan)
            return jnp.pad(values, [(FILL_MARGIN, FILL_MARGIN)] * 2 + [(0, 0)] * (values.ndim - 2))

        return jax.tree.map(mask, function(shared, pair))

    return masked
