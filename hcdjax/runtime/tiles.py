"""Maps of any size: room for one, and a local function applied tile by tile with a halo, so that no seam shows."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterator
from math import ceil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hcdjax.runtime import devices, stopping
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.window import Window

TILE = 512
SMALL_SIDES = 80, 160, 320  # A small scene is padded to one of these squares, so that many share a compiled program.
Maps = dict[str, jax.Array]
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
) -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
    """Yields each tile of `area` with its part of the maps `function(shared, read(tile and halo))`."""
    tiles = split(area, size, align)
    results = devices.parallel_map(function, shared, (tile.grown(halo) for tile in tiles), read)
    with progress_bar(label, len(tiles)) as bar:
        for number, (tile, maps) in enumerate(zip(tiles, results, strict=True)):
            if number % jax.device_count() == 0:
                stopping.check()
            inside = tile.overlap(area)
            rows, cols = Window(halo, halo, inside.height, inside.width).slices
            yield inside, {name: values[rows, cols] for name, values in maps.items()}
            bar.update()


def blank(shape: tuple[int, ...], scratch: Path | None) -> Any:
    """A float32 array of NaN. A large one lives in a nameless file in `scratch`, which goes when it does."""
    if math.prod(shape) <= HELD_VALUES:
        return np.full(shape, np.nan, np.float32)
    import h5py

    file = h5py.File(tempfile.TemporaryFile(dir=scratch), "w")  # noqa: SIM115
    chunks = tuple(min(length, 256) for length in shape)
    values = file.create_dataset("values", shape, np.float32, chunks=chunks, fillvalue=np.nan)
    weakref.finalize(values, file.close)  # HDF5 would close it after Python has ended, and crash.
    return values
