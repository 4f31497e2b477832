"""Reads xarray's objects by what they offer, and Zarr through xarray."""

import re
import warnings
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hcdjax.data.bands import in_order, unit_named
from hcdjax.data.formats import cubes, gdal, netcdf
from hcdjax.data.raster import WGS84, Grid, Raster, check_shape, from_array
from hcdjax.errors import InputError
from hcdjax.pair import as_float
from hcdjax.tiling.window import Window

Unpack = Callable[[Raster, Sequence[float], Sequence[float]], Raster]  # By scales and offsets.
ROWS, COLUMNS = r"y|lat(itude)?|northing|rows?", r"x|lon(g|gitude)?|easting|col(umn)?s?"
CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "epsg", "proj:epsg", "proj:code", "proj:wkt2")
FILLS = ("_FillValue", "nodata", "missing_value", "nodatavals", "fill_value")


def is_labelled(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("dims", "coords", "attrs", "isel"))


def read_labelled(
    source: Any, name: str, nodata: float | None, unpack: Unpack, origins: Sequence[float]
) -> list[Raster]:
    """A DataArray, or each image of a Dataset. Lazy arrays are computed a window at a time."""
    source = at_date(source, None, name, '.sel({dimension}="{}")')
    if not hasattr(source, "data_vars"):
        return [_unpacked(_read_array(source, source, name, nodata, origins), source, unpack)]
    if not (names := images_of(source)):
        raise InputError(f"{name} is a Dataset without an image. Give one whose variables have y and x.")
    return [_unpacked(_read_array(source[x], source, name, nodata, origins), source[x], unpack) for x in names]


def images_of(dataset: Any) -> list[Any]:
    """The names of the variables that are."""
    arrays = {name: array for name, array in dataset.data_vars.items() if array.ndim >= 2}
    return [name for name, array in arrays.items() if _axis(array, ROWS) and _axis(array, COLUMNS)] or list(arrays)


def at_date(source: Any, date: str | None, name: str, advice: str) -> Any:
    """Without its dimension of time. Unless that has one entry, a `date` must choose."""
    timed = [dim for dim in source.dims if source[dim].dtype.kind == "M" or cubes.TIME.fullmatch(str(dim))]
    if date and not timed:
        raise cubes.undated(name, date)
    for dim in timed:
        advice = advice if dim in source.coords or "{dimension}" not in advice else ".isel({dimension}={})"
        times = cubes.as_text(source[dim].values)
        first, *others = cubes.on_date(times, date, name, advice.replace("{dimension}", str(dim)))
        if others:
            raise InputError(f"{name} holds {len(others) + 1} images of {times[first]}. Join them, or choose one.")
        cubes.log_taken(name, [times[first]] if date else [])
        source = source.isel({dim: first})
    return source


def open_zarr(path: Path, variable: str | None) -> Any:
    """The Dataset, with its values as they are stored. None for a bare array, which is left to GDAL.

    Of nested groups, it is the one that has images, or the `variable`, which may be named with its group.
    """
    try:
        import xarray  # Slow to import, and seldom needed.

        with warnings.catch_warnings(action="ignore"):
            opened = xarray.open_groups(path, engine="zarr", chunks=None, cache=False, mask_and_scale=False)
    except (ImportError, ValueError, LookupError, TypeError, FileNotFoundError):
        return None
    groups = {name: group for name, group in opened.items() if images_of(group)}
    if "/" not in groups and variable:
        ending = f"/{variable.strip('/')}".lower()
        groups = {x: y for x, y in groups.items() if any(f"{x}/{z}".lower().endswith(ending) for z in images_of(y))}
    if "/" not in groups and len(groups) > 1:
        names = sorted(name.lstrip("/") for name in groups)
        raise InputError(f"{path} holds the groups {', '.join(names[:12])}. Name one, as in {path / names[0]}.")
    if not groups:
        return None
    name = min(groups)
    store = groups[name]
    for outer in PurePosixPath(name).parents:  # A group inherits the coordinates and the CRS of those around it.
        above = opened[str(outer)]
        store = store.assign_coords(
            {x: above[x] for x in above.coords if x not in store and {*above[x].dims} <= {*store.dims}}
        )
        store.attrs = above.attrs | store.attrs
    notes = path / "pam.aux.xml"  # Where GDAL may keep the CRS of several bands.
    if notes.is_file() and (crs := ElementTree.parse(notes).findtext(".//SRS")):
        store.attrs.setdefault("crs_wkt", crs)
    return store[sorted(store.data_vars, key=lambda name: in_order(str(name)))]  # A store lists them in any order.


def _read_array(array: Any, parent: Any, name: str, nodata: float | None, origins: Sequence[float]) -> Raster:
    fill: Any = next((array.attrs[key] for key in FILLS if array.attrs.get(key) is not None), None)
    # netCDF 3 has no unsigned types, so it stores their bits as signed ones and says so.
    unsigned = array.dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{array.dtype.itemsize}") if unsigned else array.dtype
    fill = np.mod(np.asarray(fill, float), 256.0**dtype.itemsize) if unsigned and fill is not None else fill
    fills = [None if x is None else float(x) for x in np.ravel(fill)] if nodata is None else [nodata]
    y, x = _axis(array, ROWS), _axis(array, COLUMNS)
    if not (y and x):
        return from_array(np.asarray(array).astype(dtype, copy=False), name, nodata=fills[0], origins=origins)
    array = array.isel({dim: 0 for dim in array.dims if dim not in (y, x) and array.sizes[dim] == 1})
    others = [dim for dim in array.dims if dim not in (y, x)]
    if len(others) > 1:
        raise InputError(f"{name} has the sizes {dict(array.sizes)}. Choose one image, as by .isel({others[0]}=0).")
    array = array.transpose(y, x, *others)
    height, width, bands = (*array.shape, 1)[:3]
    check_shape(name, height, width, bands)

    def fetch(window: Window) -> np.ndarray:
        try:
            values = np.asarray(array.isel(dict(zip((y, x), window.slices, strict=True))))
        except (OSError, RuntimeError, ValueError, EOFError, zlib.error) as error:  # By the codec of a cut chunk.
            raise gdal.damaged(name, error) from None
        values = np.atleast_3d(values.astype(dtype, copy=False))
        return as_float(values, fills if len(fills) == bands else fills[0], origins)

    grid = _grid(array, parent, y, x, name)
    raster = Raster(name, grid, bands, fetch, unit=unit_named(str(array.attrs.get("units", ""))))
    candidates = (array.coords.get(others[0] if others else "band", ()), array.attrs.get("long_name"), array.name)
    listed = (np.ravel(each).tolist() for each in (candidates if others else candidates[::-1]))
    names = next((tuple(n) for n in listed if len(n) == bands and isinstance(n[0], str)), ())
    return replace(raster, names=names)


def _unpacked(raster: Raster, array: Any, unpack: Unpack) -> Raster:
    """Attributes outlive arithmetic, so fractions are taken to be scaled already."""
    scales, offsets = (
        np.ravel(array.attrs.get(each, array.attrs.get(one, default))).astype(float).tolist()
        for each, one, default in (("scales", "scale_factor", 1), ("offsets", "add_offset", 0))
    )
    scales, offsets = (each[:1] if len(set(each)) == 1 else each for each in (scales, offsets))
    if (scales, offsets) == ([1], [0]) or (array.dtype.kind == "f" and (raster.probe() % 1 > 0).any()):
        return raster
    if not {len(scales), len(offsets)} <= {1, raster.bands}:
        raise InputError(f"{raster.name} has scales or offsets for other bands than its own. Mend its attributes.")
    return unpack(raster, scales, offsets)


def _axis(array: Any, names: str) -> Any:
    return next((dim for dim in array.dims if re.fullmatch(names, str(dim), re.I)), None)


def _grid(array: Any, parent: Any, y: Any, x: Any, name: str) -> Grid:
    """The coordinates tell the place, since a stored transform goes stale when an array is sliced."""
    keys = (array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping"), "spatial_ref", "crs")
    variables = {**getattr(parent, "data_vars", {}), **array.coords}
    mappings = [variables[key].attrs for key in keys if key in variables]
    mappings += [each.attrs for each in variables.values() if "grid_mapping_name" in each.attrs]
    # The coordinates are the Dataset's, and so is their CRS. A band's own may be of the scene that it came from.
    scalars = {key: variables[key].item() for key in CRS_KEYS[3:] if key in variables and not variables[key].ndim}
    owners = [*mappings[:1], parent.attrs, array.attrs, scalars]
    written = [x for owner in owners for x in (*map(owner.get, CRS_KEYS), owner.get("_CRS", {}).get("wkt"))]
    crs = next(filter(None, map(_crs, written)), None)
    may_be_metres = x not in array.coords or np.abs(array[x]).max() > 360
    if str(x).lower().startswith("lon") and not (crs and (crs.is_geographic or may_be_metres)):
        crs = WGS84
    if not crs and mappings and (kind := mappings[0].get("grid_mapping_name")):
        crs = WGS84 if kind == "latitude_longitude" else netcdf.crs_of(mappings[0])
    stored, notes = None, {**parent.attrs, **array.attrs, **next(iter(mappings), {})}
    if "GeoTransform" in notes:
        stored = Affine.from_gdal(*map(float, notes["GeoTransform"].split()))
    elif (listed := notes.get("transform", notes.get("proj:transform"))) is not None:
        stored = Affine(*tuple(listed)[:6])
    size = array.sizes[y], array.sizes[x]
    if min(size) > 1 and (rotated := _rotated(array, y, x, stored)):
        return Grid(*size, crs, rotated)
    if y not in array.coords or x not in array.coords or min(size) < 2:
        return Grid(*size, crs, stored) if stored else Grid(*size)
    (left, across), (top, down) = (_spacing(np.asarray(array[dim], float), name) for dim in (x, y))
    if not crs and abs(across) == abs(down) == 1 and abs(left) <= 1:  # They only count pixels.
        return Grid(*size)
    # stackstac labels a pixel by its corner, and everyone else by its centre.
    half = 0 if "spec" in notes and stored and abs((left - stored.c) / across + 0.25) % 1 < 0.5 else 0.5
    return Grid(*size, crs, Affine(across, 0, left - half * across, 0, down, top - half * down))


def _rotated(array: Any, y: Any, x: Any, stored: Affine | None) -> Affine | None:
    """rioxarray gives a rotated image the place of every pixel, or formerly of its first row and column."""
    if all(key in array.coords and set(array[key].dims) == {y, x} for key in ("xc", "yc")):
        centres = np.stack(
            [np.asarray(array[key].transpose(y, x).isel({y: [0, -1], x: [0, -1]})) for key in ("xc", "yc")], -1
        )
        across = (centres[0, 1] - centres[0, 0]) / (array.sizes[x] - 1)
        down = (centres[1, 0] - centres[0, 0]) / (array.sizes[y] - 1)
        return Affine(*np.stack([across, down, centres[0, 0] - (across + down) / 2], axis=1).ravel().tolist())
    if not (stored and (stored.b or stored.d) and stored.a and stored.e and y in array.coords and x in array.coords):
        return None
    cols = (np.asarray(array[x][:2], float) - stored.c - stored.b / 2) / stored.a
    rows = (np.asarray(array[y][:2], float) - stored.f - stored.d / 2) / stored.e
    if np.abs(np.concatenate([cols, rows]) % 1 - 0.5).max() > 0.01:  # The transform is not of these coordinates.
        return None
    across, down = float(cols[1] - cols[0]), float(rows[1] - rows[0])
    return stored @ Affine(across, 0, cols[0] - across / 2, 0, down, rows[0] - down / 2)


def _crs(text: Any) -> CRS | None:
    with suppress(ValueError, TypeError):
        return None if text is None else CRS.from_user_input(f"EPSG:{text}" if str(text).isdigit() else str(text))
    return None


def _spacing(coordinates: np.ndarray, name: str) -> tuple[float, float]:
    first, step = coordinates[0], (coordinates[-1] - coordinates[0]) / (len(coordinates) - 1)
    if not np.abs(coordinates - first - step * np.arange(len(coordinates))).max() < 0.25 * abs(step):
        raise InputError(f"{name} has unevenly spaced coordinates. Put it on a regular grid first.")
    return float(first), float(step)
