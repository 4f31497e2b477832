"""Reads NISAR's geocoded HDF5, GCOV and GSLC, whose grid lies in datasets beside the images."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hcdjax.data.bands import in_order
from hcdjax.data.formats.gdal import damaged, decoded_once
from hcdjax.data.raster import Grid, Raster, check_shape
from hcdjax.errors import unknown
from hcdjax.pair import as_float
from hcdjax.tiling.window import Window

GROUPS = [f"science/{x}SAR/{kind}/grids/frequency{y}" for y in "AB" for x in "LS" for kind in ("GCOV", "GSLC")]
BACKSCATTER = re.compile(r"([HVRL][HV])\1?")  # Of a covariance matrix, only the diagonal.


def read_nisar(path: Path, name: str, part: str | None, nodata: float | None) -> list[Raster]:
    """The backscatter and its mask, or none for another HDF5 file. `part` names a frequency or a layer."""
    import h5py

    if not h5py.is_hdf5(path):
        return []
    file = h5py.File(path)
    groups = [file[group] for group in GROUPS if group in file]
    frequency = re.search(r"frequency[AB]", part or "", re.I)
    groups = [group for group in groups if not frequency or group.name.lower().endswith(frequency[0].lower())]
    if not groups:
        file.close()
        return []
    group, grid = groups[0], _grid(groups[0])
    offered = [key for key, each in group.items() if getattr(each, "shape", None) == grid.window.shape]
    keys = sorted(filter(BACKSCATTER.fullmatch, offered), key=in_order)
    if wanted := (part or "")[frequency.end() if frequency else 0 :].rpartition("/")[2]:
        keys = [key for key in offered if key.lower() in (wanted.lower(), wanted.lower() * 2)]
        if not keys:
            raise unknown(f"layer of {name}", wanted, offered)
    keys += ["mask"] * ("mask" in offered and "mask" not in keys)
    return [_layer(group[key], key, grid, name, path, nodata) for key in keys]


def _grid(group: Any) -> Grid:
    """The coordinates are those of the pixels' centres."""
    x, y, projection = group["xCoordinates"][()], group["yCoordinates"][()], group["projection"]
    across, down = ((each[-1] - each[0]) / (len(each) - 1) for each in (x, y))
    crs = CRS.from_epsg(int(np.ravel(projection.attrs.get("epsg_code", projection[()]))[0]))
    return Grid(len(y), len(x), crs, Affine(across, 0, x[0] - across / 2, 0, down, y[0] - down / 2))


def _layer(dataset: Any, key: str, grid: Grid, name: str, path: Path, nodata: float | None) -> Raster:
    check_shape(name, grid.height, grid.width, 1)
    fill = np.ravel(dataset.attrs.get("_FillValue", np.nan))[0] if nodata is None else nodata

    def decode(window: Window) -> np.ndarray:
        try:
            values = dataset[window.slices][..., None]
        except OSError as error:
            raise damaged(name, error) from error
        values = values["r"] + 1j * values["i"] if values.dtype.names else values  # Complex, in half precision.
        return as_float(values, float(fill) if np.isrealobj(fill) and not dataset.dtype.names else None)

    fetch = decoded_once(decode, dataset.shape, dataset.chunks) if dataset.chunks else decode
    backscatter = BACKSCATTER.fullmatch(key)
    label = backscatter[1] if backscatter else "subswath_mask" if key == "mask" else key
    unit = "" if not backscatter else "power" if len(key) == 4 else "amplitude"
    return Raster(name, grid, 1, fetch, (path.absolute(),), names=(label,), unit=unit)
