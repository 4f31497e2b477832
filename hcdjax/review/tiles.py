"""The scene in tiles at every zoom, so that a click costs what the screen shows and not what the scene holds."""

import math
from functools import lru_cache
from threading import Lock
from typing import NamedTuple

import numpy as np

from hcdjax.outputs.report import colourings, draw
from hcdjax.runs.detection import Detection
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.tiles import TILE, split
from hcdjax.runtime.window import Window

SIDE = 256
HELD_PIXELS = 2**23  # Coarser tiles are cut from a lattice of this size. Finer ones are read when they are shown.
OVERVIEW_PIXELS = 2**18
CACHED_TILES = 64
DATES = ("before", "after")


class Tile(NamedTuple):
    """Every `step`-th pixel of a window."""

    window: Window
    step: int
    features: np.ndarray  # [h, w, F]
    pictures: np.ndarray  # uint8 [h, w, date, RGBA]


class Tiles:
    """`reading` is held while the images are read, which GDAL allows one thread at a time."""

    def __init__(self, detection: Detection, reading: Lock) -> None:
        self._features, self._reading, self._colourings = (
            detection.hint_features,
            reading,
            colourings(detection, draw(detection)),
        )
        self._whole = detection.scene.grid.window
        self._fine = lru_cache(CACHED_TILES)(self._read)
        self._held = self._lattice(self._step_for(HELD_PIXELS))
        self.overview = self._cut(self._whole, max(self._step_for(OVERVIEW_PIXELS), self._held.step))

    def get(self, step: int, row: int, column: int) -> Tile | None:
        """The tile in that row and column of those with this step, a power of two. Step 0 is the overview."""
        if not step:
            return self.overview
        window = Window(row * SIDE * step, column * SIDE * step, SIDE * step, SIDE * step).overlap(self._whole)
        if not window.pixels or step.bit_count() != 1:
            return None
        return self._cut(window, step) if step >= self._held.step else self._fine(window, step)

    def _step_for(self, pixels: int) -> int:
        return 2 ** max(0, math.ceil(math.log(self._whole.pixels / pixels, 4)))

    def _read(self, window: Window, step: int) -> Tile:
        with self._reading:
            features, pair = self._features.read(window, step), self._features.scene.read(window)
        dates = zip(self._colourings, pair[:2], strict=True)
        colours = [colouring(image[::step, ::step], pair.valid[::step, ::step]) for colouring, image in dates]
        return Tile(window, step, features, np.stack(colours, axis=2))

    def _lattice(self, step: int) -> Tile:
        shape = [-(-length // step) for length in self._whole.shape]
        features = np.empty((*shape, len(self._features.kernel.slopes) + 1), np.float32)
        colours = np.empty((*shape, len(DATES), 4), np.uint8)
        windows = [window.overlap(self._whole) for window in split(self._whole, 2 * TILE, step)]
        with progress_bar("open", len(windows)) as bar:
            for window in windows:
                part = self._read(window, step)
                at = Window(window.top // step, window.left // step, *part.features.shape[:2]).slices
                features[at], colours[at] = part.features, part.pictures
                bar.update()
        return Tile(self._whole, step, features, colours)

    def _cut(self, window: Window, step: int) -> Tile:
        held = self._held
        at = tuple(
            slice(each.start // held.step, -(-each.stop // held.step), step // held.step) for each in window.slices
        )
        return Tile(window, step, held.features[at], held.pictures[at])
