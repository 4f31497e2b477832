"""Applies a function that sees all of its input to windows of a scene, which fade into each other."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from hcdjax.tiling.tiles import Arrays, monitor
from hcdjax.tiling.window import Window

OVERLAP = 8  # Neighbours share this part of a window's side.
LABELS = ("kind",)  # These maps cannot be mixed, so the nearer window has its way.


def blended(function: Callable[[Window], Arrays], area: Window, side: int) -> Iterator[tuple[Window, Arrays]]:
    """Yields full-width strips of `area`, from the top, with their maps. No window is over `side`² pixels."""
    shared = side // OVERLAP
    rows, columns = (_spans(start, length, side, shared) for start, length in zip(area[:2], area.shape, strict=True))
    windows = [Window(top, left, height, width) for top, height in rows for left, width in columns]
    found, above = map(function, monitor.get()(windows, "score")), None
    for number, (top, height) in enumerate(rows, 1):
        strip = _joined([next(found) for _ in columns], shared, axis=1)
        strip = strip if above is None else _joined([above, strip], shared, axis=0)
        height -= shared * (number < len(rows))
        above = {name: values[height:] for name, values in strip.items()}
        yield Window(top, area.left, height, area.width), {name: values[:height] for name, values in strip.items()}


def _spans(start: int, length: int, side: int, shared: int) -> list[tuple[int, int]]:
    """The starts and lengths of about equal spans, each of which shares so many pixels with the next."""
    count = max(math.ceil((length - shared) / (side - shared)), 1)
    edges = np.linspace(start, start + length - shared, count + 1).round().astype(int).tolist()
    return [(first, following - first + shared) for first, following in itertools.pairwise(edges)]


def _joined(parts: list[Arrays], shared: int, axis: int) -> Arrays:
    def join(name: str) -> np.ndarray:
        *pieces, last = [np.moveaxis(parts[0][name], axis, 0)]
        for following in (np.moveaxis(part[name], axis, 0) for part in parts[1:]):
            share = np.expand_dims((np.arange(shared, dtype=np.float32) + 0.5) / shared, tuple(range(1, last.ndim)))
            share = share.round() if name in LABELS else share
            pieces += [last[:-shared], (1 - share) * last[-shared:] + share * following[:shared]]
            last = following[shared:]
        return np.moveaxis(np.concatenate([*pieces, last]), 0, axis)

    return {name: join(name) for name in parts[0]}
