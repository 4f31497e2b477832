"""Rectangles of pixels."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

MANY_BANDS = 32  # Beyond these, work is done on fewer pixels at a time.
STRIP_PIXELS = 2**21


class Window(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @property
    def bottom(self) -> int:
        return self.top + self.height

    @property
    def right(self) -> int:
        return self.left + self.width

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def pixels(self) -> int:
        return self.height * self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, margin: int) -> "Window":
        return Window(self.top - margin, self.left - margin, self.height + 2 * margin, self.width + 2 * margin)

    def shifted(self, rows: int, cols: int) -> "Window":
        return Window(self.top + rows, self.left + cols, self.height, self.width)

    def overlap(self, other: "Window") -> "Window":
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Window(top, left, max(bottom - top, 0), max(right - left, 0))

    def positions(self, window: "Window") -> np.ndarray:
        """The row and column of each pixel of `window`, from −1 to 1 across this one: [h, w, 2]."""
        spans = zip(window.slices, self[:2], self.shape, strict=True)
        rows, cols = (np.float32((2 * (np.r_[span] - start) + 1) / length - 1) for span, start, length in spans)
        return np.stack(np.meshgrid(rows, cols, indexing="ij", copy=False), axis=-1)

    def strips(self, bands: int = 1) -> Iterator["Window"]:
        """Full-width pieces of bounded memory, top to bottom."""
        rows = max(1, STRIP_PIXELS * 8 // max(bands, 8) // self.width)
        rows -= rows % 128 if rows > 128 else 0  # Whole blocks of a tiled file, where memory allows.
        for top in range(self.top, self.bottom, rows):
            yield Window(top, self.left, min(rows, self.bottom - top), self.width)


def cut(array: Any, window: Window, fill: float) -> np.ndarray:
    """A window of anything that slices like an array [H, W, ...], with `fill` beyond its edges."""
    return read_padded(lambda inside: array[inside.slices], array.shape, array.dtype, window, fill)


def read_padded(
    read: Callable[[Window], np.ndarray], shape: tuple[int, ...], dtype: Any, window: Window, fill: float
) -> np.ndarray:
    """Asks `read` only for the part of `window` that lies within `shape`."""
    result, inside = np.empty(window.shape + tuple(shape[2:]), dtype), window.overlap(Window(0, 0, *shape[:2]))
    if inside != window:
        result[...] = fill
    if inside.pixels:
        # In strips, since `read` may need several times the memory of what it gives.
        for strip in inside.strips(shape[2]) if shape[2:] and shape[2] > MANY_BANDS else [inside]:
            result[strip.shifted(-window.top, -window.left).slices] = read(strip)
    return result


class Overview:
    """Every `step`-th pixel of a map that arrives in pieces, with the step that keeps it under `pixels`."""

    def __init__(self, shape: tuple[int, int], pixels: int) -> None:
        self.step = int(np.ceil(np.sqrt(shape[0] * shape[1] / pixels)))
        self._shape = (-(-shape[0] // self.step), -(-shape[1] // self.step))
        self.values = np.empty(0, np.float32)

    def add(self, window: Window, values: np.ndarray) -> None:
        if not self.values.size:
            self.values = np.full(self._shape + values.shape[2:], np.nan, np.float32)
        picked = values[-window.top % self.step :: self.step, -window.left % self.step :: self.step]
        self.values[Window(-(-window.top // self.step), -(-window.left // self.step), *picked.shape[:2]).slices] = (
            picked
        )


def overview(read: Callable[[Window], np.ndarray], shape: tuple[int, ...], pixels: int) -> np.ndarray:
    """The `Overview` of a whole map of `shape` [H, W, ...], read in strips."""
    result = Overview((shape[0], shape[1]), pixels)
    for strip in Window(0, 0, *shape[:2]).strips(*shape[2:]):
        result.add(strip, read(strip))
    return result.values
