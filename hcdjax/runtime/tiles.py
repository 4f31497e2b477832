"""Applies a local function to a scene of any size, tile by tile with a halo, so that no seam shows."""

from collections.abc import Callable, Iterator
from math import ceil
from typing import Any

import jax
import numpy as np

from hcdjax.runtime import devices, stopping
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.window import Window

TILE = 512
SMALL_SIDES = 80, 160, 320  # A small scene is padded to one of these squares, so that many share a compiled program.

Maps = dict[str, jax.Array]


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
