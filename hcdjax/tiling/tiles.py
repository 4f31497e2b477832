"""Applies a local function tile by tile, with a halo around each tile so that no seam shows."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from functools import partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hcdjax.tiling import devices
from hcdjax.tiling.window import MANY_BANDS, Window

TILE = 512
SMALL_SIDES = 80, 160, 320  # A small scene is padded to one of these squares, so that many share a compiled program.
BLOCK = 128  # A network's activations on a square of this side stay in a CPU's cache.
Arrays = dict[str, Any]  # Maps [H, W, ...] by name.

# Goes through the tiles of a labelled job. The pipeline sets one that shows progress and heeds signals.
monitor: ContextVar[Callable[[list[Window], str], Iterable[Window]]] = ContextVar(
    "monitor", default=lambda tiles, label: tiles
)


def split(area: Window, size: int, stride: int = 1) -> list[Window]:
    """Equal tiles, about `size` at most, that cover `area`. They start on multiples of `stride` within it."""

    def side(length: int) -> int:
        return ceil(length / ceil(length / size) / stride) * stride

    small = [length for length in SMALL_SIDES if max(area.shape) <= length <= size]
    height, width = (side(small[0] if small else length) for length in area.shape)
    rows, cols = range(area.top, area.bottom, height), range(area.left, area.right, width)
    return [Window(top, left, height, width) for top in rows for left in cols]


def for_bands(size: int, bands: int) -> int:
    """A tile's side, made smaller where the bands are many, so that its memory does not grow with them."""
    return min(size, max(round(size * math.sqrt(MANY_BANDS / bands)), SMALL_SIDES[0]))


def even_tiles(area: Window, size: int, stride: int) -> list[Window]:
    """`split`, with even sides. A CPU's threads are slow on an odd count of pixels."""
    return split(area, size, math.lcm(stride, 2))


def map_tiles(
    function: Callable[[Any, Any], Arrays],
    shared: Any,
    read: Callable[[Window], Any],
    area: Window,
    *,
    halo: int,
    label: str,
    size: int = TILE,
    stride: int = 1,
    everywhere: bool = True,
) -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
    """Yields each tile of `area` with its part of the maps `function(shared, read(tile and halo))`.

    Unless they are wanted `everywhere`, only the first process yields any.
    """
    tiles = even_tiles(area, size, stride)
    results = devices.parallel_map(function, shared, (tile.grown(halo) for tile in tiles), read, everywhere)
    for tile, maps in zip(monitor.get()(tiles, label), results, strict=True):
        inside = tile.overlap(area)
        rows, cols = Window(halo, halo, inside.height, inside.width).slices
        if maps is not None:
            yield inside, {name: values[rows, cols] for name, values in maps.items()}


def in_blocks(function: Callable[[Any], Arrays], tile: Any, halo: int, stride: int = 1) -> Arrays:
    """Inside `jit`: `function(tile)` for arrays [H, W, ...], which a CPU takes in overlapping blocks."""
    shape = jax.tree.leaves(tile)[0].shape[:2]
    if min(shape) <= BLOCK or 4 * halo > BLOCK:
        return function(tile)

    def along(length: int) -> tuple[int, np.ndarray]:
        """The blocks' side, and where they start. The last lies flush with the edge."""
        inner = length - 2 * halo
        step = ceil(inner / ceil(inner / (BLOCK - 2 * halo)) / stride) * stride
        last = (inner - step) // stride * stride
        return length - last, np.r_[0:last:step, last]

    (height, tops), (width, lefts) = map(along, shape)
    corners = np.array([(top, left) for top in tops for left in lefts], np.int32)

    def block(array: jax.Array, corner: Any) -> jax.Array:
        return lax.dynamic_slice(array, jnp.pad(corner, (0, array.ndim - 2)), (height, width, *array.shape[2:]))

    def add(maps: Arrays, corner: Any) -> tuple[Arrays, None]:
        """Later blocks overwrite the halo at the far sides, and keep their own at the near sides out."""
        top, left = jnp.where(corner > 0, halo, 0)
        kept = (np.arange(height, dtype="int32")[:, None] >= top) & (np.arange(width, dtype="int32")[None] >= left)

        def paste(whole: jax.Array, part: jax.Array) -> jax.Array:
            part = jnp.where(jnp.expand_dims(kept, range(2, part.ndim)), part, block(whole, corner))
            return lax.dynamic_update_slice(whole, part, jnp.pad(corner, (0, whole.ndim - 2)))

        return jax.tree.map(paste, maps, function(jax.tree.map(partial(block, corner=corner), tile))), None

    def one_by_one() -> Arrays:
        return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, tile)), corners)[0]

    return lax.platform_dependent(cpu=one_by_one, default=partial(function, tile))
