"""Reads the array formats that GDAL does not: MAT, NPY and TIFF stacks."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from hcdjax.data.raster import MAX_LOADED_BYTES
from hcdjax.errors import InputError, unknown


def read_mat(path: Path, variable: str | None) -> np.ndarray:
    """One variable of a MAT file, version 4 to 7.3. It need not be named if it is the only image."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            shapes = {key: item.shape for key, item in file.items() if isinstance(item, h5py.Dataset)}
            values = file[_choose(path, shapes, variable)][()].T  # MATLAB stores columns first.
        return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
    variable = _choose(path, {key: shape for key, shape, _ in scipy.io.whosmat(path)}, variable)
    values = scipy.io.loadmat(path, variable_names=[variable])[variable]
    return values.toarray() if hasattr(values, "toarray") else values


def read_npy(path: Path) -> np.ndarray:
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_tiff_stack(stream: IO[bytes], name: str, first_page: int) -> tuple[np.ndarray, bool | None] | None:
    """The pages of a TIFF as one array, and whether its bands come first; None where the file does not say.

    There is no stack if the `first_page`'s values are all there is, beside thumbnails and masks.
    """
    import tifffile

    with tifffile.TiffFile(stream, name="stack.tif") as file:
        first = file.series[0]
        alike = [series for series in file.series if series.shape == first.shape and not series.keyframe.is_mask]
        if len(alike) * first.size == first_page:
            return None
        _check_loadable(name, (len(alike), *first.shape))
        if len(alike) == 1 and len(first.shape) <= 3:
            return first.asarray(), None if "Q" in first.axes else first.axes.endswith("YX")
        rows_and_columns = (first.axes.index("Y") + 1, first.axes.index("X") + 1)
        values = np.moveaxis(np.stack([series.asarray() for series in alike]), rows_and_columns, (0, 1))
        return values.reshape(*values.shape[:2], -1), False


def _choose(path: Path, shapes: Mapping[str, tuple[int, ...]], variable: str | None) -> str:
    if variable is None:
        images = [key for key, shape in shapes.items() if len(shape) >= 2 and min(shape[:2]) > 1] or list(shapes)
        if len(images) != 1:
            listing = ", ".join(f"{key} {shape}" for key, shape in shapes.items()) or "no array"
            raise InputError(f"{path} holds {listing}. Name one, as in {path.name}:{next(iter(images), 'name')}.")
        variable = images[0]
    if variable not in shapes:
        raise unknown(f"variable of {path.name}", variable, shapes)
    _check_loadable(path, shapes[variable])
    return variable


def _check_loadable(path: Path | str, shape: tuple[int, ...]) -> None:
    if 4 * math.prod(shape) > MAX_LOADED_BYTES:
        raise InputError(
            f"{path} claims an array of shape {shape}. This format is read whole, and its limit is "
            f"{MAX_LOADED_BYTES // 4:,} values. Convert it to GeoTIFF, which is read in windows."
        )
