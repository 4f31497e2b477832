"""An image that is read in windows, with its place on Earth."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hcdjax.errors import InputError
from hcdjax.pair import as_float, from_origins
from hcdjax.runtime.progress import progress_bar
from hcdjax.tiling.window import Window, cut, overview, read_padded

MAX_PIXELS = 2_000_000_000
MAX_BANDS = 2048
MAX_LOADED_BYTES = 8 * 2**30  # For formats that cannot be read in windows.
PROBE_VALUES = 2**24
WGS84 = CRS.from_epsg(4326)


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    crs: CRS | None = None
    transform: Affine | None = None
    control_points: int = 0  # Counted only where they are all the georeferencing there is.
    rpcs: bool = False  # Likewise.

    @property
    def window(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def on_earth(self) -> bool:
        return bool(self.crs and self.transform and (self.crs.is_geographic or self.crs.is_projected))

    @property
    def is_mirrored(self) -> bool:
        """Whether its rows, drawn from the top, show the ground in a mirror, as when they run from south to north."""
        return bool(self.crs and self.transform and self.transform.determinant > 0)

    def cropped(self, window: Window) -> "Grid":
        transform = self.transform and self.transform @ Affine.translation(window.left, window.top)
        return Grid(window.height, window.width, self.crs, transform)

    def __str__(self) -> str:
        size = f"{self.height} rows × {self.width} columns"
        if self.transform is None:
            return (
                f"{size}, {self.control_points} ground control points alone"
                if self.control_points
                else f"{size}, not georeferenced"
            )
        (west, north), (east, south) = self.transform @ (0, 0), self.transform @ (self.width, self.height)
        return f"{size}, {crs_name(self.crs)}, from ({west:.8g}, {north:.8g}) to ({east:.8g}, {south:.8g})"


def crs_name(crs: CRS | None) -> str:
    return ":".join(crs.to_authority() or ("a custom CRS",)) if crs else "no CRS"


@dataclass(frozen=True)
class Raster:
    """Attributes:
    fetch: float32 [h, w, bands] for a window within the grid, NaN for no data.
    files: What it was read from.
    warnings: What was assumed in reading it that the user should know.
    other_reading: The same array with its band axis at the other end, where the format leaves that open.
    names: What each band is called, if any is.
    unit: For radar: "dB", "power", "amplitude", or "linear" for either of the last two.
    lossy: Whether compression has blurred its values.
    """

    name: str
    grid: Grid
    bands: int
    fetch: Callable[[Window], np.ndarray]
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    other_reading: "Raster | None" = None
    names: tuple[str, ...] = ()
    unit: str = ""
    lossy: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the pixels, since open files and closures cannot travel."""
        return vars(self) | {"fetch": partial(cut, self.read(), fill=np.nan), "other_reading": None}

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.grid.height, self.grid.width, self.bands

    @property
    def band_names(self) -> tuple[str, ...]:
        return self.names or ("",) * self.bands

    def read(self, window: Window | None = None) -> np.ndarray:
        """A window, or everything. It may reach beyond the grid, where there is no data."""
        return read_padded(self.fetch, self.shape, np.float32, window or self.grid.window, np.nan)

    def overview(self, pixels: int) -> np.ndarray:
        return overview(self.fetch, self.shape, pixels)

    def probe(self, window: Window | None = None) -> np.ndarray:
        """Evenly spaced whole rows, so that neighbours stay neighbours. A small raster gives all of its rows."""
        window = self.grid.window.overlap(window or self.grid.window)
        step = -(-window.pixels * max(self.bands, 8) // PROBE_VALUES)
        if step <= 1:
            return self.read(window)
        rows = range(window.top, window.bottom, step)
        result = np.empty((len(rows), window.width, self.bands), np.float32)
        with progress_bar("open", len(rows)) as bar:
            for i, row in enumerate(rows):
                result[i] = self.fetch(Window(row, window.left, 1, window.width))[0]
                bar.update()
        return result

    def digest(self) -> str:
        """The SHA-256 of the pixels as they are read."""
        digest = hashlib.sha256()
        for strip in self.grid.window.strips(self.bands):
            digest.update(self.read(strip).data)
        return digest.hexdigest()

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], bands: int | None = None) -> "Raster":
        """The raster with `function` applied to each window that is read."""
        result = replace(self, fetch=lambda at: function(self.fetch(at)), other_reading=None)
        return result if bands in (None, self.bands) else replace(result, bands=bands or 0, names=())

    def warned(self, *warnings: str) -> "Raster":
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *warnings))))

    def cropped(self, window: Window) -> "Raster":
        if window == self.grid.window:
            return self
        return replace(
            self, grid=self.grid.cropped(window), fetch=lambda at: self.read(at.shifted(window.top, window.left))
        )

    def select(self, bands: Sequence[int]) -> "Raster":
        """Keeps the bands with these numbers, counted from 1."""
        if wrong := [band for band in bands if not 1 <= band <= self.bands]:
            raise InputError(f"{self.name} has no band {wrong[0]}. Choose from 1 to {self.bands}.")
        picks = [band - 1 for band in bands]
        chosen = self if picks == list(range(self.bands)) else self.mapped(lambda x: x[..., picks], len(picks))
        return replace(chosen, names=tuple(self.band_names[i] for i in picks), other_reading=None)

    def unpacked(self, scales: Sequence[float], offsets: Sequence[float], origins: Sequence[float] = ()) -> "Raster":
        """Stored numbers as what they stand for, by one scale and offset, or one for each band."""
        gains, shifts = np.array(scales, float), np.array(offsets, float)
        return self.mapped(lambda values: from_origins(values * gains + shifts, origins).astype(np.float32))

    def flipped(self, axis: int) -> "Raster":
        """Its rows (0) or columns (1) in reverse, on the same grid."""

        def fetch(at: Window) -> np.ndarray:
            corner = {"left": self.grid.width - at.right} if axis else {"top": self.grid.height - at.bottom}
            return np.flip(self.fetch(at._replace(**corner)), axis)

        return replace(self, fetch=fetch)

    def transposed(self) -> "Raster":
        grid, swap = self.grid, Affine.permutation()
        return replace(
            self,
            grid=Grid(grid.width, grid.height, grid.crs, grid.transform and swap @ grid.transform @ swap),
            fetch=lambda at: self.fetch(Window(at.left, at.top, at.width, at.height)).swapaxes(0, 1),
        )

    def loaded(self) -> "Raster":
        """The raster in memory, if it is small, so that it is decoded and warped only once."""
        if np.prod(self.shape) > 2**25:
            return self
        values = self.read()
        return replace(self, fetch=lambda window: values[window.slices])


def check_shape(name: str, height: int, width: int, bands: int) -> None:
    """Refuses an absurd header, before anything is allocated."""
    if bands > MAX_BANDS:
        raise InputError(
            f"{name} claims {bands:,} bands, and the limit is {MAX_BANDS:,}. Fetch it again if its header is damaged."
        )
    if not height * width * bands:
        raise InputError(f"{name} holds no pixels. Give an image of [rows, columns] or [rows, columns, bands].")


def check_size(name: str, window: Window) -> None:
    """Of the part that is to be read."""
    if window.pixels > MAX_PIXELS:
        raise InputError(
            f"{name} claims {window.height:,} × {window.width:,} pixels. The limit is {MAX_PIXELS:,} pixels. "
            "Map a part of it with --area, crop it, or fetch it again if its header is damaged."
        )


def from_array(
    array: np.ndarray,
    name: str,
    files: tuple[Path, ...] = (),
    nodata: float | None = None,
    bands_first: bool | None = None,
    origins: Sequence[float] = (),
) -> Raster:
    """[H, W], [H, W, C] or [C, H, W]. Unless told, the first axis holds the bands if it is much the shortest."""
    while array.ndim > 3 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    if array.ndim not in (2, 3) or array.dtype.kind not in "biufc":
        raise InputError(
            f"{name} is an array of {array.dtype} with shape {array.shape}. "
            "An image is numbers in [rows, columns] or [rows, columns, bands]."
        )

    def reading(values: np.ndarray) -> Raster:
        grid, unit = Grid(*values.shape[:2]), "amplitude" if np.iscomplexobj(values) else ""
        return Raster(
            name, grid, values.shape[2], lambda at: as_float(values[at.slices], nodata, origins), files, unit=unit
        )

    if array.ndim == 2:
        raster = reading(array[..., None])
    else:
        last, first = reading(array), reading(array.transpose(1, 2, 0))
        if bands_first is not None:
            raster = first if bands_first else last
        elif 2 * len(array) <= min(array.shape[1:]):
            raster = replace(first, other_reading=last)
        else:
            raster = replace(last, other_reading=first)
    check_shape(name, *raster.shape)
    return raster
