"""An image that is read in windows, with its place on Earth."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hcdjax.errors import InputError
from hcdjax.runtime.window import Window, overview, read_padded

MAX_PIXELS = 2_000_000_000
MAX_BANDS = 2048
MAX_LOADED_BYTES = 8 * 2**30  # For formats that cannot be read in windows.


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    crs: CRS | None = None
    transform: Affine | None = None
    control_points: int = 0  # Counted only where they are all the georeferencing there is.

    @property
    def window(self) -> Window:
        return Window(0, 0, self.height, self.width)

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
        crs = "no CRS" if not self.crs else ":".join(self.crs.to_authority() or ("a custom CRS",))
        return f"{size}, {crs}, from ({west:.8g}, {north:.8g}) to ({east:.8g}, {south:.8g})"


@dataclass(frozen=True)
class Raster:
    """Attributes:
    fetch: float32 [h, w, bands] for a window within the grid, NaN for no data.
    files: What it was read from.
    warnings: What was assumed in reading it that the user should know.
    other_reading: The same array with its band axis at the other end, where the format leaves that open.
    """

    name: str
    grid: Grid
    bands: int
    fetch: Callable[[Window], np.ndarray]
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    other_reading: "Raster | None" = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.grid.height, self.grid.width, self.bands

    def read(self, window: Window | None = None) -> np.ndarray:
        """A window, or everything. It may reach beyond the grid, where there is no data."""
        return read_padded(self.fetch, self.shape, np.float32, window or self.grid.window, np.nan)

    def overview(self, pixels: int) -> np.ndarray:
        return overview(self.fetch, self.shape, pixels)

    def digest(self) -> str:
        """The SHA-256 of the pixels as they are read."""
        digest = hashlib.sha256()
        for strip in self.grid.window.strips(self.bands):
            digest.update(self.read(strip).data)
        return digest.hexdigest()

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], bands: int | None = None) -> "Raster":
        """The raster with `function` applied to each window that is read."""
        return replace(self, bands=bands or self.bands, fetch=lambda at: function(self.fetch(at)), other_reading=None)

    def select(self, bands: Sequence[int]) -> "Raster":
        """Keeps the bands with these numbers, counted from 1."""
        if wrong := [band for band in bands if not 1 <= band <= self.bands]:
            raise InputError(f"{self.name} has no band {wrong[0]}. Choose from 1 to {self.bands}.")
        return self.mapped(lambda values: values[..., [band - 1 for band in bands]], len(bands))

    def loaded(self) -> "Raster":
        """The raster in memory, if it is small, so that it is decoded and warped only once."""
        if np.prod(self.shape) > 2**25:
            return self
        values = self.read()
        return replace(self, fetch=lambda window: values[window.slices])


def check_size(name: str, height: int, width: int, bands: int) -> None:
    """Refuses an absurd header, before anything is allocated."""
    if height * width > MAX_PIXELS or bands > MAX_BANDS:
        raise InputError(
            f"{name} claims {height:,} × {width:,} pixels and {bands:,} bands. The limit is {MAX_PIXELS:,} pixels "
            f"and {MAX_BANDS:,} bands. Crop it, or fetch it again if its header is damaged."
        )
    if not height * width * bands:
        raise InputError(f"{name} holds no pixels. Give an image of [rows, columns] or [rows, columns, bands].")


def as_float(values: np.ndarray, nodata: float | None = None) -> np.ndarray:
    """[h, w, C] of any type as float32, with NaN for no data. Complex radar becomes amplitude.

    Infinities, the largest floats and −9999 are no data even when undeclared, since no sensor measures them.
    """
    missing = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else False
    values = np.ma.getdata(values)
    if nodata is not None:
        tagged = values == nodata
        # One band of a dark or bright 8-bit colour often holds the tag's value by chance.
        missing = missing | (tagged.all(axis=-1, keepdims=True) if values.dtype == np.uint8 else tagged)
    with np.errstate(over="ignore", invalid="ignore"):
        result = (np.abs(values) if np.iscomplexobj(values) else values).astype(np.float32)
        return np.where(missing | ~(np.abs(result) < 1e30) | (result == -9999), np.nan, result)


def from_array(
    array: np.ndarray,
    name: str,
    files: tuple[Path, ...] = (),
    nodata: float | None = None,
    bands_first: bool | None = None,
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
        return Raster(
            name, Grid(*values.shape[:2]), values.shape[2], lambda at: as_float(values[at.slices], nodata), files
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
    check_size(name, *raster.shape)
    return raster
