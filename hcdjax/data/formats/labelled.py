"""Reads xarray's objects by what they offer, so that xarray need not be installed."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hcdjax.data.bands import unit_named
from hcdjax.data.raster import WGS84, Grid, Raster, as_float, check_size, from_array
from hcdjax.errors import InputError
from hcdjax.runtime.window import Window

ROWS, COLUMNS = r"y|lat(itude)?|northing|rows?", r"x|lon(g|gitude)?|easting|col(umn)?s?"
FILLS = ("_FillValue", "nodata", "missing_value", "nodatavals", "fill_value")


def is_labelled(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("dims", "coords", "attrs", "isel"))


def read_labelled(source: Any, name: str, nodata: float | None) -> list[Raster]:
    """A DataArray, or each image of a Dataset. Lazy arrays are computed a window at a time."""
    if not hasattr(source, "data_vars"):
        return [_read_array(source, source, name, nodata)]
    arrays = [array for array in source.data_vars.values() if array.ndim >= 2]
    arrays = [array for array in arrays if _axis(array, ROWS) and _axis(array, COLUMNS)] or arrays
    if not arrays:
        raise InputError(f"{name} is a Dataset without an image. Give one whose variables have y and x.")
    return [_read_array(array, source, name, nodata) for array in arrays]


def _read_array(array: Any, parent: Any, name: str, nodata: float | None) -> Raster:
    fill: Any = next((array.attrs[key] for key in FILLS if array.attrs.get(key) is not None), None)
    fills = [None if x is None else float(x) for x in np.ravel(fill)] if nodata is None else [nodata]
    y, x = _axis(array, ROWS), _axis(array, COLUMNS)
    if not (y and x):
        return from_array(np.asarray(array), name, nodata=fills[0])
    array = array.isel({dim: 0 for dim in array.dims if dim not in (y, x) and array.sizes[dim] == 1})
    others = [dim for dim in array.dims if dim not in (y, x)]
    if len(others) > 1 or any(array[dim].dtype.kind == "M" or "time" in str(dim) for dim in others):
        raise InputError(f"{name} has the sizes {dict(array.sizes)}. Choose one date, as by .isel(time=0).")
    array = array.transpose(y, x, *others)
    height, width, bands = (*array.shape, 1)[:3]
    check_size(name, height, width, bands)

    def fetch(window: Window) -> np.ndarray:
        values = np.asarray(array.isel(dict(zip((y, x), window.slices, strict=True))))
        return as_float(np.atleast_3d(values), fills if len(fills) == bands else fills[0])

    grid = _grid(array, parent, y, x, name)
    raster = Raster(name, grid, bands, fetch, unit=unit_named(str(array.attrs.get("units", ""))))
    candidates = (array.coords.get(others[0] if others else "band", ()), array.attrs.get("long_name"), array.name)
    listed = (np.ravel(each).tolist() for each in (candidates if others else candidates[::-1]))
    return replace(raster, names=next((tuple(n) for n in listed if len(n) == bands and isinstance(n[0], str)), ()))


def _axis(array: Any, names: str) -> Any:
    return next((dim for dim in array.dims if re.fullmatch(names, str(dim), re.I)), None)


def _grid(array: Any, parent: Any, y: Any, x: Any, name: str) -> Grid:
    """The coordinates tell the place, since a stored transform goes stale when an array is sliced."""
    keys = (array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping"), "spatial_ref", "crs")
    variables = {**getattr(parent, "data_vars", {}), **array.coords}
    notes = {**parent.attrs, **array.attrs, **next((variables[key].attrs for key in keys if key in variables), {})}
    written = [notes.get(key) for key in ("crs_wkt", "spatial_ref", "crs", "epsg")]
    written += [variables[key].item() for key in ("epsg", "proj:epsg") if key in variables and not variables[key].ndim]
    crs = next(filter(None, map(_crs, written)), WGS84 if str(x).lower().startswith("lon") else None)
    stored = None
    if "GeoTransform" in notes:
        stored = Affine.from_gdal(*map(float, notes["GeoTransform"].split()))
    elif notes.get("transform") is not None:
        stored = Affine(*tuple(notes["transform"])[:6])
    size = array.sizes[y], array.sizes[x]
    if y not in array.coords or x not in array.coords or min(size) < 2:
        return Grid(*size, crs, stored) if stored else Grid(*size)
    (left, across), (top, down) = (_spacing(np.asarray(array[dim], float), name) for dim in (x, y))
    if not crs and abs(across) == abs(down) == 1 and abs(left) <= 1:  # They only count pixels.
        return Grid(*size)
    # stackstac labels a pixel by its corner, and everyone else by its centre.
    half = 0 if "spec" in notes and stored and abs((left - stored.c) / across + 0.25) % 1 < 0.5 else 0.5
    return Grid(*size, crs, Affine(across, 0, left - half * across, 0, down, top - half * down))


def _crs(text: Any) -> CRS | None:
    with suppress(ValueError, TypeError):
        return CRS.from_user_input(text if isinstance(text, str) else str(text)) if text is not None else None
    return None


def _spacing(coordinates: np.ndarray, name: str) -> tuple[float, float]:
    first, step = coordinates[0], (coordinates[-1] - coordinates[0]) / (len(coordinates) - 1)
    if not np.abs(coordinates - first - step * np.arange(len(coordinates))).max() < 0.25 * abs(step):
        raise InputError(f"{name} has unevenly spaced coordinates. Put it on a regular grid first.")
    return float(first), float(step)
