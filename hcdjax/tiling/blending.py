"""Applies a function that sees all of its input to windows of a scene, which fade into each other."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from hcdjax.tiling.tiles import Arrays, monitor
from hcdjax.tiling.window import Window

OVERLAP = 16  # Neighbours share this part of a window's side.
LABELS = ("kind",)  # These maps cannot be mixed, so the nearer window has its way.


def blended(function: Callable[[Window], Arrays], area: Window, side: int) -> Iterator[tuple[Window, Arrays]]:
    """Yields tiles that make up `area`, with their maps. No window is over `side`² pixels."""
    shared = side // OVERLAP
    rows, columns = (_spans(start, length, side, shared) for start, length in zip(area[:2], area.shape, strict=True))
    windows = [Window(top, left, height, width) for top, height in rows for left, width in columns]
    margins: dict[tuple[int, int], Arrays] = {}  # What the next window along an axis shares, by that axis and a line.
    for window in monitor.get()(windows, "score"):
        maps, shape = function(window), list(window.shape)
        for axis, line, is_last in (
            (1, window.top, window.right == area.right),
            (0, window.left, window.bottom == area.bottom),
        ):
            maps = _faded(margins.pop((axis, line), None), maps, axis)
            if not is_last:
                shape[axis] -= shared
                parts = {name: np.split(values, [shape[axis]], axis) for name, values in maps.items()}
                maps = {name: own for name, (own, _) in parts.items()}
                margins[axis, line] = {name: margin.copy() for name, (_, margin) in parts.items()}
        yield Window(window.top, window.left, *shape), maps


def _spans(start: int, length: int, side: int, shared: int) -> list[tuple[int, int]]:
    """The starts and lengths of about equal spans, each of which shares so many pixels with the next."""
    count = max(math.ceil((length - shared) / (side - shared)), 1)
    edges = np.linspace(start, start + length - shared, count + 1).round().astype(int).tolist()
    return [(first, following - first + shared) for first, following in itertools.pairwise(edges)]


def _faded(margins: Arrays | None, maps: Arrays, axis: int) -> Arrays:
    """The maps, which now start with the last window's margins and pass over into their own values."""

    def fade(name: str, margin: np.ndarray) -> np.ndarray:
        own, rest = np.split(maps[name], [length := margin.shape[axis]], axis)
        share = (np.arange(length, dtype=np.float32) + 0.5).reshape(-1, *[1] * (own.ndim - axis - 1)) / length
        share = share.round() if name in LABELS else share
        return np.concatenate([(1 - share) * margin + share * own, rest], axis)

    return {name: fade(name, margin) for name, margin in margins.items()} if margins else maps
