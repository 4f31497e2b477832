"""Maps of any size: room for one, and a local function applied tile by tile with a halo, so that no seam shows."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hcdjax.runtime import devices, stopping
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.window import Window

TILE = 512
SMALL_SIDES = 80, 160, 320  # A small scene is padded to one of these squares, so that many share a compiled program.
Maps = dict[str, jax.Array]
BLOCK = 128  # A network's activations on a square of this side stay in a CPU's cache.
HELD_VALUES = 2**24  # A larger map waits on disk.


def split(area: Window, size: int, align: int = 1) -> list[Window]:
    """Equal tiles, about `size` at most, that cover `area`. They start on multiples of `align` within it."""

    def side(length: int) -> int:
        return ceil(length / ceil(length / size) / align) * align

    small = [length for length in SMALL_SIDES if max(area.shape) <= length <= size]
    height, width = (side(small[0] if small else length) for length in area.shape)
    rows, cols = range(area.top, area.bottom, height), range(area.left, area.right, width)
    return [Window(top, left, height, width) for top in rows for left in cols]


def map_tiles(
    function: Callable[[Any, Any], Maps],
    shared: Any,
    read: Callable[[Window], Any],
    area: Window,
    *,
    halo: int,
    label: str,
    size: int = TILE,
    align: int = 1,
    everywhere: bool = True,
) -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
    """Yields each tile of `area` with its part of the maps `function(shared, read(tile and halo))`.

    Unless they are wanted `everywhere`, only the first process yields any.
    """
    tiles = split(area, size, math.lcm(align, 2))  # A CPU's threads are slow on an odd count of pixels.
    results = devices.parallel_map(function, shared, (tile.grown(halo) for tile in tiles), read, everywhere)
    with progress_bar(label, len(tiles)) as bar:
        for number, (tile, maps) in enumerate(zip(tiles, results, strict=True)):
            if number % len(devices.working()) == 0:
                stopping.check()
            inside = tile.overlap(area)
            rows, cols = Window(halo, halo, inside.height, inside.width).slices
            if maps is not None:
                yield inside, {name: values[rows, cols] for name, values in maps.items()}
            bar.update()


def in_blocks(function: Callable[[Any], Maps], tile: Any, halo: int, align: int = 1) -> Maps:
    """Inside `jit`: `function(tile)` for arrays [H, W, ...], which a CPU takes in overlapping blocks."""
    shape = jax.tree.leaves(tile)[0].shape[:2]
    if min(shape) <= BLOCK or 4 * halo > BLOCK:
        return function(tile)

    def along(length: int) -> tuple[int, np.ndarray]:
        """The blocks' side, and where they start. The last lies flush with the edge."""
        inner = length - 2 * halo
        stride = ceil(inner / ceil(inner / (BLOCK - 2 * halo)) / align) * align
        last = (inner - stride) // align * align
        return length - last, np.r_[0:last:stride, last]

    (height, tops), (width, lefts) = map(along, shape)
    corners = np.array([(top, left) for top in tops for left in lefts], np.int32)

    def block(array: jax.Array, corner: Any) -> jax.Array:
        return lax.dynamic_slice(array, jnp.pad(corner, (0, array.ndim - 2)), (height, width, *array.shape[2:]))

    def add(maps: Maps, corner: Any) -> tuple[Maps, None]:
        """Later blocks overwrite the halo at the far sides, and keep their own at the near sides out."""
        top, left = halo * (corner > 0)
        kept = (np.arange(height)[:, None] >= top) & (np.arange(width) >= left)

        def paste(whole: jax.Array, part: jax.Array) -> jax.Array:
            part = jnp.where(jnp.expand_dims(kept, range(2, part.ndim)), part, block(whole, corner))
            return lax.dynamic_update_slice(whole, part, jnp.pad(corner, (0, whole.ndim - 2)))

        return jax.tree.map(paste, maps, function(jax.tree.map(partial(block, corner=corner), tile))), None

    def one_by_one() -> Maps:
        return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, tile)), corners)[0]

    return lax.platform_dependent(cpu=one_by_one, default=partial(function, tile))


def blank(shape: tuple[int, ...], scratch: Path | None) -> Any:
    """A float32 array of NaN. A large one lives in a nameless file in `scratch`, which goes when it does."""
    if math.prod(shape) <= HELD_VALUES:
        return np.full(shape, np.nan, np.float32)
    import h5py

    class OnDisk(h5py.Dataset):
        def __reduce__(self) -> Any:
            return np.asarray, (self[:],)

    file = h5py.File(tempfile.TemporaryFile(dir=scratch), "w")  # noqa: SIM115
    chunks = tuple(min(length, 256) for length in shape)
    values = OnDisk(file.create_dataset("values", shape, np.float32, chunks=chunks, fillvalue=np.nan).id)
    weakref.finalize(values, file.close)  # HDF5 would close it after Python has ended, and crash.
    return values
