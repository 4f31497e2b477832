"""Reads the variables of netCDF, HDF5 and other files that hold several images."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from hcdjax.data.formats import cubes
from hcdjax.data.formats.gdal import open_dataset
from hcdjax.data.raster import WGS84, Raster
from hcdjax.errors import unknown

COORDINATES = re.compile(r"(lat|lon)(itude|gitude)?|\w+_(bnds|bounds)", re.I)


def variables(dataset: DatasetReader) -> dict[str, str]:
    """Each image's name, and its address for GDAL."""
    if dataset.count:
        return {dataset.tags(1).get("NETCDF_VARNAME", ""): dataset.name}
    addresses = [value for key, value in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    return {address.rpartition(":")[2].lstrip("/"): address for address in addresses}


def chosen(offered: Sequence[str], wanted: str | None, file: str) -> list[str]:
    """The variable of that name, within any group; else all that are not coordinates."""
    if wanted is None:
        return [name for name in offered if not COORDINATES.fullmatch(name.rpartition("/")[2])]
    wanted = wanted.lstrip("/")
    near = [name for name in offered if wanted.lower() in (name.lower(), name.lower().rpartition("/")[2])]
    if wanted not in offered and len(near) != 1:
        raise unknown(f"variable of {file}", wanted, offered)
    return [wanted] if wanted in offered else near


def read_variable(dataset: DatasetReader, raster: Raster, variable: str) -> Raster:
    """The raster with what the CF conventions add about its place, such as that bare degrees are WGS 84."""
    tags = dataset.tags()
    if _is_transposed(dataset):
        raster = raster.transposed()
    elif any(key.endswith("#GeoTransform") for key in tags):
        raster = _on_its_coordinates(dataset, raster)
    if raster.grid.transform and not raster.grid.crs and _has_degrees(tags):
        raster = replace(raster, grid=replace(raster.grid, crs=WGS84))
    return replace(raster, names=(variable,)) if raster.bands == 1 else raster


def unpacked(dataset: DatasetReader, raster: Raster) -> Raster:
    """With packed values scaled, and the first row at the top."""
    # Without coordinates, GDAL takes the rows to run from the bottom up, as they do only in its own files.
    if dataset.driver == "netCDF" and not raster.grid.transform and "NC_GLOBAL#GDAL" not in dataset.tags():
        raster = raster.flipped(0)
    scale, offset = dataset.scales[0], dataset.offsets[0]
    return raster if (scale, offset) == (1, 0) else raster.mapped(lambda values: values * scale + offset)


def times(dataset: DatasetReader) -> list[str]:
    """The time of each band, if the variable has that dimension."""
    dimensions = (key.removeprefix("NETCDF_DIM_") for key in dataset.tags(1) if key.startswith("NETCDF_DIM_"))
    if not (dimension := next(filter(cubes.TIME.fullmatch, dimensions), None)):
        return []
    stored, tags = [dataset.tags(band)[f"NETCDF_DIM_{dimension}"] for band in dataset.indexes], dataset.tags()
    attributes = {key: tags[f"{dimension}#{key}"] for key in ("units", "calendar") if f"{dimension}#{key}" in tags}
    with suppress(ValueError):
        return cubes.decoded(list(map(float, stored)), attributes) if "units" in attributes else stored
    return stored


def crs_of(mapping: Mapping[str, Any]) -> CRS | None:
    """That of a CF grid mapping's parameters. GDAL knows them all, but only in a file."""
    from scipy.io import netcdf_file

    with tempfile.TemporaryDirectory() as folder:
        with netcdf_file(path := f"{folder}/crs.nc", "w") as file:
            for axis in "yx":
                file.createDimension(axis, 2)
                coordinate = file.createVariable(axis, "d", (axis,))
                coordinate[:], coordinate.standard_name = (0, 1), f"projection_{axis}_coordinate"
            file.createVariable("image", "b", ("y", "x")).grid_mapping = "crs"
            variable = file.createVariable("crs", "i", ())
            for key, value in mapping.items():
                setattr(variable, key, value if isinstance(value, str) else np.asarray(value, float))
        with open_dataset(path, online=False) as dataset:
            return dataset.crs or None


def _axis(dataset: DatasetReader, *names: str) -> np.ndarray:
    """The values of the first of these coordinates that the file has, or none."""
    for name in names if dataset.driver == "netCDF" else ():
        with suppress(RasterioError), open_dataset(f'NETCDF:"{dataset.files[0]}":{name}', online=False) as axis:
            return axis.read(1, out_dtype=float).ravel()
    return np.empty(0)


def _on_its_coordinates(dataset: DatasetReader, raster: Raster) -> Raster:
    """Newer GDALs believe the GeoTransform attribute, which xarray leaves as it was when it cuts a piece out."""
    x, y = _axis(dataset, "x", "lon", "longitude"), _axis(dataset, "y", "lat", "latitude")
    if (len(y), len(x)) != dataset.shape or min(dataset.shape) < 2:
        return raster
    width, height = (x[-1] - x[0]) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    transform = Affine(width, 0, x[0] - width / 2, 0, -height, y.max() + height / 2)  # GDAL puts north at the top.
    corners = (0, 0), dataset.shape[::-1]
    if all(np.allclose(~transform @ (dataset.transform @ corner), corner, rtol=0, atol=0.25) for corner in corners):
        return raster
    return replace(raster, grid=replace(raster.grid, crs=dataset.crs or None, transform=transform))


def _is_transposed(dataset: DatasetReader) -> bool:
    """GDAL takes the last axis for x, also where it is the latitude."""
    rows = _axis(dataset, "lat", "latitude", "y")
    x, y = dataset.transform @ (dataset.width / 2, dataset.height / 2)
    return bool(rows.size and abs(rows.mean() - x) < abs(dataset.transform.a) < abs(rows.mean() - y))


def _has_degrees(tags: dict[str, str]) -> bool:
    return any(
        re.match(r"degrees?_?e", value, re.I) or re.match(r"lon(gitude)?#", key, re.I) for key, value in tags.items()
    )
