"""Brings rasters onto one grid."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.warp import reproject, transform

from hcdjax.data.raster import WGS84, Grid, Raster, crs_name
from hcdjax.errors import InputError
from hcdjax.tiling.window import Window

ROUNDING = 0.003  # Of a side. A pixel more or less is an accident only in an image for which it is this little.
TOLERANCE = 0.01  # Pixels by which two grids may differ and still be the same.
logger = logging.getLogger(__name__)


def placed(before: Raster, after: Raster) -> tuple[Raster, Raster]:
    """Both with a CRS, both with a transform alone, or both with neither: each takes what it lacks from the other."""
    before, after = _agreeing_readings(before, after)
    if _comparable(before.grid, after.grid):
        return before, after
    grid = before.grid if before.grid.crs or not after.grid.transform else after.grid
    return _placed(before, grid, beside=after), _placed(after, grid, beside=before)


def common_grid(before: Raster, after: Raster) -> tuple[Raster, Raster]:
    """A `placed` pair on the grid of the clearly coarser one, else that of `before`, cropped to their overlap."""
    if before.grid.transform is None:
        return before, after
    lead, other = (after, before) if pixel_size(after.grid, before.grid) > 1.2 else (before, after)
    overlap = covered(lead.grid, other.grid)
    if not overlap.pixels:
        raise _apart(before, after)
    if is_global(lead.grid) and not is_global(other.grid):
        overlap = _across_seam(overlap, lead.grid, other.grid)
    grid = lead.grid.cropped(overlap)
    return onto(before, grid, beside=after), onto(after, grid, beside=before)


def stack(rasters: Sequence[Raster], nearest: bool = False) -> Raster:
    """The bands of several files, on the finest of their grids. `nearest` repeats coarser pixels, and logs nothing."""
    if len(rasters) == 1:
        return rasters[0]
    first = max(rasters, key=lambda raster: bool(raster.grid.crs))
    finest = min(rasters, key=lambda r: pixel_size(r.grid, first.grid) if _comparable(r.grid, first.grid) else 2)
    parts = [
        resampled(raster, finest.grid, Resampling.nearest)
        if nearest and _comparable(raster.grid, finest.grid)
        else onto(raster, finest.grid, beside=finest)
        for raster in rasters
    ]
    return replace(
        joined(parts),
        bands=sum(part.bands for part in parts),
        names=tuple(name for part in parts for name in part.band_names),
        fetch=lambda window: np.concatenate([part.fetch(window) for part in parts], axis=-1),
    )


def joined(parts: Sequence[Raster]) -> Raster:
    """The first part, under the names, files and warnings of all."""
    return replace(
        parts[0].warned(*(warning for part in parts for warning in part.warnings)),
        name=name_of(parts),
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        unit=parts[0].unit if len({part.unit for part in parts}) == 1 else "",
        other_reading=None,
    )


def name_of(parts: Sequence[Raster]) -> str:
    names = list(dict.fromkeys(part.name for part in parts))
    return ",".join(names) if len(names) <= 4 else f"{names[0]} and {len(names) - 1} more"


def onto(raster: Raster, grid: Grid, beside: Raster, labels: bool = False) -> Raster:
    """`raster` on `grid`. `beside` is the image it has to match, for messages. Labels are never blended."""
    raster = _placed(raster, grid, beside, quiet=labels)
    if raster.grid == grid:
        return raster
    if not covered(grid, raster.grid).pixels:
        raise _apart(raster, beside)
    resampling = Resampling.nearest if labels else blending(raster.grid, grid)
    offset = _offset(raster.grid, grid)
    if (offset, raster.grid.window) != ((0, 0), grid.window):
        done = f"warped ({resampling.name})" if offset is None else "cropped"
        logger.info("%s is %s to the common grid: %s.", raster.name, done, grid)
    return resampled(raster, grid, resampling)


def blending(source: Grid, target: Grid) -> Resampling:
    return Resampling.average if pixel_size(source, target) < 0.7 else Resampling.bilinear


def resampled(raster: Raster, grid: Grid, resampling: Resampling) -> Raster:
    if (offset := _offset(raster.grid, grid)) is not None:
        return replace(raster.cropped(grid.window.shifted(*offset)), grid=grid)
    return replace(raster, grid=grid, fetch=lambda window: _warp(raster, grid.cropped(window), resampling))


def covered(grid: Grid, by: Grid | None) -> Window:
    """The part of `grid` that the other touches; all of it where nothing tells."""
    if by is None or not _comparable(grid, by):
        return grid.window
    if is_global(by):  # Its outline means nothing in a local projection.
        return grid.window if footprint(grid, by).overlap(by.window).pixels else Window(0, 0, 0, 0)
    return footprint(by, grid).overlap(grid.window)


def _across_seam(window: Window, world: Grid, local: Grid) -> Window:
    """Where `local` lies at both ends of a grid around the globe, a window that runs on past its last column."""
    cols = to_pixels(outline(local.window), local, world)[0]
    turn = 360 * world.width / np.ptp(_longitudes(world))
    if np.ptp(cols) < turn / 2:
        return window
    cols = np.where(cols < turn / 2, cols + turn, cols)
    left = math.floor(cols.min() + TOLERANCE)
    return window._replace(left=left, width=math.ceil(cols.max() - TOLERANCE) - left)


def _placed(raster: Raster, grid: Grid, beside: Raster, quiet: bool = False) -> Raster:
    """The raster with a grid that can be compared with `grid`."""
    own = raster.grid
    if own.control_points or beside.grid.control_points:
        remedy = "Put control points on a map grid first: radar by terrain correction, other images with gdalwarp."
        raise _mismatch("cannot be aligned", raster, beside, remedy)
    if own.rpcs:
        fault = f"{raster.name} has RPCs alone, so it is not orthorectified"
        remedy = "Orthorectify it first, as by gdalwarp -rpc -to RPC_DEM=dem.tif."
        if grid.transform or own.window != grid.window:
            raise InputError(f"{fault}. {remedy}")
        raster = raster.warned(f"{fault}, and may not line up with the other image. {remedy}")
    if _comparable(own, grid):
        return raster
    if own.crs and grid.transform and not _counts_pixels(grid) and covered(grid, bare := replace(own, crs=None)).pixels:
        return replace(raster, grid=bare)
    if grid.crs and own.transform and not _counts_pixels(own):
        for assumed in (replace(own, crs=grid.crs), replace(own, crs=WGS84)):
            if not (_in_degrees(assumed) and abs(own.transform.f) > 90) and covered(grid, assumed).pixels:
                warning = f"{raster.name} has coordinates but no CRS. They are taken to be in {crs_name(assumed.crs)}."
                return replace(raster, grid=assumed).warned(warning)
        remedy = "Assign the missing CRS, as by gdal_edit -a_srs."
        raise _mismatch("cannot be aligned, as one has coordinates but no CRS", raster, beside, remedy)
    gaps = np.abs(np.subtract(own.window.shape, grid.window.shape))
    if gaps.max() == 1 and (gaps <= ROUNDING * np.array(grid.window.shape)).all():  # As publishers' tiles may.
        warning = f"{raster.name} and {beside.name} differ in size by one pixel. Their upper left corners are matched."
        return replace(raster, grid=grid, fetch=raster.read, other_reading=None).warned(warning)
    if own.window != grid.window:
        remedy = "Georeference both, or crop and resample them to one size."
        raise _mismatch("differ in size and are not both georeferenced", raster, beside, remedy)
    if grid.transform and not quiet:
        logger.info("%s has no map grid, and is taken to lie on the other image's: %s.", raster.name, grid)
    return replace(raster, grid=grid)


def _counts_pixels(grid: Grid) -> bool:
    """Whether the transform is a writer's stand-in, which starts at the origin and tells no place."""
    col, row = ~(grid.transform or Affine.identity()) @ (0, 0)
    return abs(col) <= 1 and min(abs(row), abs(row - grid.height), abs(row + grid.height)) <= 1


def _offset(source: Grid, target: Grid) -> tuple[int, int] | None:
    """The rows and columns from the corner of `source` to that of `target`, if their pixels coincide."""
    corners = outline(target.window)
    shift = to_pixels(corners, target, source) - corners
    if not np.abs(shift - shift[:, :1].round()).max() < TOLERANCE:
        return None
    cols, rows = shift[:, 0].round().astype(int).tolist()
    return rows, cols


def _warp(raster: Raster, target: Grid, resampling: Resampling) -> np.ndarray:
    """Halves the target until the part of the source behind it is small enough to hold."""
    needed = footprint(target, raster.grid).grown(3).overlap(raster.grid.window)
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
    if not needed.pixels:
        return np.full((target.height, target.width, raster.bands), np.nan, np.float32)
    values = raster.read(needed)
    values[np.isnan(values).any(axis=-1)] = np.nan
    first_turn, *other_turns = _turns(raster.grid.cropped(needed), target)
    result = _reprojected(values, first_turn, target, resampling)
    for source in other_turns:
        result = np.fmax(result, _reprojected(values, source, target, resampling))
    return result


def _turns(source: Grid, target: Grid) -> list[Grid]:
    """`source` at each turn of the globe where it meets `target`, since −10° and 350° are one place."""
    if not (_in_degrees(source) and _in_degrees(target) and source.transform):
        return [source]
    (west, east), (low, high) = _longitudes(source), _longitudes(target)
    turns = [turn for turn in (0, -360, 360) if west + turn < high and east + turn > low] or [0]
    return [replace(source, transform=Affine.translation(turn, 0) @ source.transform) for turn in turns]


def _reprojected(values: np.ndarray, source: Grid, target: Grid, resampling: Resampling) -> np.ndarray:
    step = ~(source.transform or Affine.identity()) @ (target.transform or Affine.identity())
    if resampling == Resampling.nearest and source.crs == target.crs and step.b == step.d == 0:  # Far quicker.
        rows = np.floor(step.f + step.e * (np.arange(target.height) + 0.5) + 1e-9).astype(int)
        cols = np.floor(step.c + step.a * (np.arange(target.width) + 0.5) + 1e-9).astype(int)
        framed = np.pad(values, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
        return framed.take(rows + 1, axis=0, mode="clip").take(cols + 1, axis=1, mode="clip")
    result = np.full((values.shape[2], target.height, target.width), np.nan, np.float32)
    any_crs = CRS.from_epsg(3857)  # Two grids without a CRS share theirs, whichever it is.
    reproject(
        np.ascontiguousarray(np.moveaxis(values, -1, 0)),
        result,
        src_transform=source.transform,
        src_crs=source.crs or any_crs,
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


def _in_degrees(grid: Grid) -> bool:
    return bool(grid.crs and grid.crs.is_geographic)


def is_global(grid: Grid) -> bool:
    return _in_degrees(grid) and np.ptp(_longitudes(grid)) > 180


def _longitudes(grid: Grid) -> tuple[float, float]:
    xs, _ = (grid.transform or Affine.identity()) @ tuple(outline(grid.window))
    return float(np.min(xs)), float(np.max(xs))


def outline(window: Window) -> np.ndarray:
    """Columns and rows [2, n] of a mesh over the window, since a projection bends straight edges."""
    cols, rows = np.meshgrid(np.linspace(window.left, window.right, 11), np.linspace(window.top, window.bottom, 11))
    return np.stack([cols.ravel(), rows.ravel()])


def to_pixels(points: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Columns and rows [2, n] of one grid as those of another; not finite where that CRS does not reach."""
    xs, ys = (source.transform or Affine.identity()) @ tuple(points)
    if source.crs != target.crs:
        try:
            xs, ys = transform(source.crs, target.crs, xs, ys)
        except Exception:  # PROJ's errors have no public class.
            return np.full(points.shape, np.nan)
    with np.errstate(invalid="ignore"):
        if _in_degrees(target) and not is_global(source):
            xs = xs + 360 * np.round((np.mean(_longitudes(target)) - np.array(xs)) / 360)
        return np.array(~(target.transform or Affine.identity()) @ (np.array(xs), np.array(ys)))


def moved(place: shapely.Geometry, source: Grid, target: Grid) -> shapely.Geometry:
    """`to_pixels` for a geometry, or an array of them."""
    return shapely.transform(place, lambda points: to_pixels(points.T, source, target).T)


def footprint(source: Grid, target: Grid) -> Window:
    """The pixels of `target` that the bounding box of `source` touches."""
    points = to_pixels(outline(source.window), source, target)
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return Window(0, 0, 0, 0)
    left, top = (math.floor(low + TOLERANCE) for low in points.min(axis=1))
    right, bottom = (math.ceil(high - TOLERANCE) for high in points.max(axis=1))
    return Window(top, left, bottom - top, right - left)


def pixel_size(source: Grid, target: Grid) -> float:
    """The side of the middle pixel of `source`, in pixels of `target`."""
    corners = np.array([[0, 1, 0], [0, 0, 1]]) + np.array([[source.width // 2], [source.height // 2]])
    origin, right, down = to_pixels(corners, source, target).T
    with np.errstate(invalid="ignore"):
        return round(math.sqrt(abs(np.linalg.det([right - origin, down - origin]))), 6)


def _apart(a: Raster, b: Raster) -> InputError:
    return _mismatch("do not overlap", a, b, "Check that they show one place and that each CRS is right.")


def _mismatch(fault: str, a: Raster, b: Raster, remedy: str) -> InputError:
    return InputError(f"The images {fault}.\n  {a.name}: {a.grid}\n  {b.name}: {b.grid}\n{remedy}")
