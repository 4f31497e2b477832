"""The scene in tiles at every zoom, so that a click costs what the screen shows and not what the scene holds."""

import math
import time
from concurrent.futures import Future
from functools import lru_cache
from threading import Lock, Thread
from typing import NamedTuple

import numpy as np

from hcdjax.corrections.propagation import HintFeatures
from hcdjax.errors import InputError
from hcdjax.outputs.report import colourings, draw
from hcdjax.outputs.report.colours import Colouring
from hcdjax.pair import DATES
from hcdjax.runs.detection import Detection, from_preview, preview_step
from hcdjax.tiling.tiles import TILE, split
from hcdjax.tiling.window import Window, cut

SIDE = 256
HELD_PIXELS = 2**23  # Coarser tiles are cut from a lattice of this size. Finer ones are read when they are shown.
OVERVIEW_PIXELS = 2**18
CACHED_TILES = 64


class Tile(NamedTuple):
    """Every `step`-th pixel of a window."""

    window: Window
    step: int

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(each.start, each.stop, self.step) for each in self.window.slices)


class Tiles:
    """`reading` is held while the images are read, which GDAL allows one thread at a time.

    The map and the images can be shown at once. What hints compare places by is worked out meanwhile.
    """

    def __init__(self, detection: Detection, features: HintFeatures, reading: Lock) -> None:
        self._hint_features = features
        self._detection, self._reading, self._whole = detection, reading, detection.scene.grid.window
        self.usual = dict(zip(DATES, colourings(detection, draw(detection)), strict=True))
        self._colouring, self._fine = lru_cache(4)(self._chosen), lru_cache(CACHED_TILES)(self._read)
        self._held_step = self._step_for(HELD_PIXELS)
        self.overview = Tile(self._whole, max(self._step_for(OVERVIEW_PIXELS), self._held_step))
        self.prepared, self._stopped = 0.0, False  # The share of the lattice that is ready.
        self._lattice: Future[np.ndarray] = Future()
        self._worker = Thread(target=self._prepare, daemon=True)
        self._worker.start()

    def stop(self) -> None:
        self._stopped = True
        self._worker.join()

    def get(self, step: int, row: int, column: int) -> Tile | None:
        """The tile in that row and column of those with this step, a power of two. Step 0 is the overview."""
        if not step:
            return self.overview
        window = Window(row * SIDE * step, column * SIDE * step, SIDE * step, SIDE * step).overlap(self._whole)
        return Tile(window, step) if window.pixels and step.bit_count() == 1 else None

    def features(self, tile: Tile) -> np.ndarray:
        """As `HintFeatures.read`. Those of a coarse tile wait for the lattice."""
        if tile.step < (held := self._held_step):
            return self._fine(tile)
        at = tuple(slice(each.start // held, -(-each.stop // held), each.step // held) for each in tile.slices)
        return self._lattice.result()[at]

    def picture(self, tile: Tile, date: str, bands: tuple[int, ...] = ()) -> np.ndarray:
        """uint8 [h, w, RGBA], in the report's colours or of these bands. The window may reach beyond the scene."""
        detection, step = self._detection, preview_step(self._detection.scene)
        if tile.step >= step > 1:  # The nearest pixels of the preview, which are less than one of the tile's away.
            values = from_preview(getattr(detection.preview, date).read(), step, tile.slices)
        else:
            with self._reading:
                values = getattr(detection.scene, date).read(tile.window)[:: tile.step, :: tile.step]
        within = tile.window.overlap(self._whole) == tile.window
        scores = detection.maps.scores[tile.slices] if within else cut(detection.maps.scores, tile.window, np.nan)
        return (self._colouring(date, bands) if bands else self.usual[date])(np.nan_to_num(values), ~np.isnan(scores))

    def _chosen(self, date: str, bands: tuple[int, ...]) -> Colouring:
        raster = getattr(self._detection.preview, date)
        if len(bands) != 3 or not all(0 <= band < raster.bands for band in bands):
            raise InputError(f"Choose three of the {raster.bands} bands.")
        with self._reading:
            return Colouring.stretched(raster, bands)

    def _step_for(self, pixels: int) -> int:
        return 2 ** max(0, math.ceil(math.log(self._whole.pixels / pixels, 4)))

    def _read(self, tile: Tile) -> np.ndarray:
        with self._reading:
            return self._hint_features.read(*tile)

    def _prepare(self) -> None:
        step, lattice = self._held_step, None
        windows = [window.overlap(self._whole) for window in split(self._whole, TILE, step)]
        try:
            for done, window in enumerate(windows, 1):
                if self._stopped:
                    raise InputError("hcdjax is stopping.")
                part = self._read(Tile(window, step))
                if lattice is None:
                    lattice = np.empty([*(-(-each // step) for each in self._whole.shape), part.shape[2]], np.float32)
                lattice[Window(window.top // step, window.left // step, *part.shape[:2]).slices] = part
                self.prepared = done / len(windows)
                time.sleep(1e-3)  # Or this thread would take the lock again before one that waits for it.
            assert lattice is not None
            self._lattice.set_result(lattice)
        except Exception as error:  # It is raised in whichever thread needs the lattice.
            self._lattice.set_exception(error)
            self.prepared = 1.0
