"""Brings rasters onto one grid."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.warp import reproject, transform

from hcdjax.data.raster import Grid, Raster
from hcdjax.errors import InputError
from hcdjax.runtime.window import Window

TOLERANCE = 0.01  # Pixels by which two grids may differ and still be the same.
logger = logging.getLogger(__name__)


def common_grid(before: Raster, after: Raster) -> tuple[Raster, Raster]:
    """Both on the grid of the clearly coarser one, else that of `before`, cropped to their overlap."""
    before, after = _agreeing_readings(before, after)
    if not _comparable(before.grid, after.grid):
        grid = before.grid if before.grid.crs or not after.grid.transform else after.grid
        return onto(before, grid, beside=after), onto(after, grid, beside=before)
    lead, other = (after, before) if _pixel_size(after.grid, before.grid) > 1.2 else (before, after)
    overlap = _footprint(other.grid, lead.grid).overlap(lead.grid.window)
    if not overlap.pixels:
        raise _mismatch("do not overlap", before, after, "Check that they show one place and that each CRS is right.")
    grid = lead.grid.cropped(overlap)
    return onto(before, grid, beside=after), onto(after, grid, beside=before)


def stack(rasters: Sequence[Raster]) -> Raster:
    """The bands of several files, on the finest of their grids."""
    first = rasters[0]
    if len(rasters) == 1:
        return first
    finest = min(rasters, key=lambda r: _pixel_size(r.grid, first.grid) if _comparable(r.grid, first.grid) else 1)
    parts = [onto(raster, finest.grid, beside=finest) for raster in rasters]
    return Raster(
        ",".join(part.name for part in parts),
        finest.grid,
        sum(part.bands for part in parts),
        lambda window: np.concatenate([part.fetch(window) for part in parts], axis=-1),
        tuple(file for part in parts for file in part.files),
        tuple(warning for part in parts for warning in part.warnings),
    )


def onto(raster: Raster, grid: Grid, beside: Raster, labels: bool = False) -> Raster:
    """`raster` on `grid`. `beside` is the image it has to match, for messages. Labels are never blended."""
    if raster.grid.control_points or beside.grid.control_points:
        raise _mismatch("cannot be aligned", raster, beside, "Put control points on a map grid first, with gdalwarp.")
    if not _comparable(raster.grid, grid):
        if raster.grid.window != grid.window:
            remedy = "Georeference both, or crop and resample them to one size."
            raise _mismatch("differ in size and are not both georeferenced", raster, beside, remedy)
        if grid.transform and not labels:
            _log_if_moved(raster, grid, "%s has no map grid, and is taken to lie on the other image's: %s.")
        return replace(raster, grid=grid)
    if not _footprint(raster.grid, grid).overlap(grid.window).pixels:
        raise _mismatch("do not overlap", raster, beside, "Check that they show one place and that each CRS is right.")

    corners = _outline(grid.window)
    shift = _to_pixels(corners, grid, raster.grid) - corners
    if np.abs(shift - shift[:, :1].round()).max() < TOLERANCE:
        cols, rows = shift[:, 0].round().astype(int).tolist()
        if (rows, cols) == (0, 0) and raster.grid.window == grid.window:
            return replace(raster, grid=grid)
        _log_if_moved(raster, grid, "%s is cropped to the common grid: %s.")
        return replace(raster, grid=grid, fetch=lambda window: raster.read(window.shifted(rows, cols)))

    finer = _pixel_size(raster.grid, grid) < 0.7
    resampling = Resampling.nearest if labels else Resampling.average if finer else Resampling.bilinear
    _log_if_moved(raster, grid, f"%s is warped ({resampling.name}) to the common grid: %s.")
    return replace(raster, grid=grid, fetch=lambda window: _warp(raster, grid.cropped(window), resampling))


def _warp(raster: Raster, target: Grid, resampling: Resampling) -> np.ndarray:
    """Halves the target until the part of the source behind it is small enough to hold."""
    needed = _footprint(target, raster.grid).grown(3).overlap(raster.grid.window)
    if needed.pixels * raster.bands > 2**25 and min(target.height, target.width) > 1:
        height, width = target.window.shape
        axis = int(width > height)
        first = Window(0, 0, height, width // 2) if axis else Window(0, 0, height // 2, width)
        second = (
            Window(0, first.width, height, width - first.width)
            if axis
            else Window(first.height, 0, height - first.height, width)
        )
        return np.concatenate([_warp(raster, target.cropped(half), resampling) for half in (first, second)], axis)
    result = np.full((raster.bands, target.height, target.width), np.nan, np.float32)
    if needed.pixels:
        values = raster.read(needed)
        values[np.isnan(values).any(axis=-1)] = np.nan
        any_crs = CRS.from_epsg(3857)  # Two grids without a CRS share theirs, whichever it is.
        reproject(
            np.ascontiguousarray(np.moveaxis(values, -1, 0)),
            result,
            src_transform=raster.grid.cropped(needed).transform,
            src_crs=raster.grid.crs or any_crs,
            src_nodata=np.nan,
            dst_transform=target.transform,
            dst_crs=target.crs or any_crs,
            dst_nodata=np.nan,
            resampling=resampling,
        )
    return np.moveaxis(result, 0, -1)


def _agreeing_readings(before: Raster, after: Raster) -> tuple[Raster, Raster]:
    """Where an array's band axis is open to doubt, the other image's size settles it."""
    for x in filter(None, (before, before.other_reading)):
        for y in filter(None, (after, after.other_reading)):
            if x.grid.window == y.grid.window:
                return x, y
    return before, after


def _comparable(a: Grid, b: Grid) -> bool:
    return a.transform is not None and b.transform is not None and bool(a.crs) == bool(b.crs)


def _outline(window: Window) -> np.ndarray:
    """Columns and rows [2, n] of a mesh over the window, since a projection bends straight edges."""
    cols, rows = np.meshgrid(np.linspace(window.left, window.right, 11), np.linspace(window.top, window.bottom, 11))
    return np.stack([cols.ravel(), rows.ravel()])


def _to_pixels(points: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Columns and rows [2, n] of one grid as those of another; not finite where that CRS does not reach."""
    xs, ys = (source.transform or Affine.identity()) @ tuple(points)
    if source.crs != target.crs:
        try:
            xs, ys = transform(source.crs, target.crs, xs, ys)
        except Exception:  # PROJ's errors have no public class.
            return np.full(points.shape, np.nan)
    with np.errstate(invalid="ignore"):
        return np.array(~(target.transform or Affine.identity()) @ (np.array(xs), np.array(ys)))


def _footprint(source: Grid, target: Grid) -> Window:
    """The pixels of `target` that the bounding box of `source` touches."""
    points = _to_pixels(_outline(source.window), source, target)
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return Window(0, 0, 0, 0)
    left, top = (math.floor(low + TOLERANCE) for low in points.min(axis=1))
    right, bottom = (math.ceil(high - TOLERANCE) for high in points.max(axis=1))
    return Window(top, left, bottom - top, right - left)


def _pixel_size(source: Grid, target: Grid) -> float:
    """The side of the middle pixel of `source`, in pixels of `target`."""
    corners = np.array([[0, 1, 0], [0, 0, 1]]) + np.array([[source.width // 2], [source.height // 2]])
    origin, right, down = _to_pixels(corners, source, target).T
    with np.errstate(invalid="ignore"):
        return round(math.sqrt(abs(np.linalg.det([right - origin, down - origin]))), 6)


def _log_if_moved(raster: Raster, grid: Grid, message: str) -> None:
    if raster.grid != grid:
        logger.info(message, raster.name, grid)


def _mismatch(fault: str, a: Raster, b: Raster, remedy: str) -> InputError:
    return InputError(f"The images {fault}.\n  {a.name}: {a.grid}\n  {b.name}: {b.grid}\n{remedy}")
