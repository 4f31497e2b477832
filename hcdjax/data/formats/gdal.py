"""Reads what GDAL knows: GeoTIFF, JPEG 2000, VRT, ENVI, PNG, BMP, JPEG and more."""

import logging
import warnings
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from hcdjax.data.raster import Grid, Raster, as_float, check_size
from hcdjax.errors import InputError
from hcdjax.runtime.window import Window

logger = logging.getLogger(__name__)


def gdal_settings() -> rasterio.Env:
    """A bounded block cache, and errors instead of made-up pixels for a truncated JPEG or PNG."""
    return rasterio.Env(GDAL_CACHEMAX=256 * 2**20, GDAL_ERROR_ON_LIBJPEG_WARNING=True, GDAL_PNG_WHOLE_IMAGE_OPTIM=False)


def open_dataset(path: Path) -> DatasetReader:
    with warnings.catch_warnings(), gdal_settings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path.absolute())


def read_gdal(dataset: DatasetReader, name: str, nodata: float | None, labels: bool) -> Raster:
    """`nodata` replaces the file's tag. With `labels`, a colour palette's indices are read, not its colours."""
    if not dataset.count:
        raise InputError(f"{name} is a container of several datasets. Extract one with gdal_translate.")
    check_size(name, dataset.height, dataset.width, dataset.count)
    files = tuple(Path(file) for file in dataset.files if Path(file).is_file())
    _check_raw_length(dataset, name)
    nodata = dataset.nodata if nodata is None else nodata
    try:
        with gdal_settings():
            alpha, palette = _alpha_band(dataset, name), _palette(dataset, labels)
    except RasterioError as error:
        raise damaged(name, error) from error
    bands = [band for band in dataset.indexes if band != alpha]
    flags = dataset.mask_flag_enums[0]
    has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags

    def fetch(window: Window) -> np.ndarray:
        at = rasterio.windows.Window.from_slices(*window.slices)
        try:
            with gdal_settings():
                # A VRT may mix types, which one call cannot read.
                stored = (
                    dataset.read(bands, window=at)
                    if len(set(dataset.dtypes)) == 1
                    else [dataset.read(band, window=at) for band in bands]
                )
                values = as_float(np.moveaxis(np.asarray(stored), 0, -1), nodata)
                if palette is not None:
                    values = np.where(np.isnan(values), np.nan, palette.take(stored[0], axis=0, mode="clip"))
                if alpha:
                    values[dataset.read(alpha, window=at) == 0] = np.nan
                if has_mask:
                    values[dataset.read_masks(1, window=at) == 0] = np.nan
        except RasterioError as error:
            raise damaged(name, error) from error
        return values

    return Raster(name, grid_of(dataset), len(bands) if palette is None else palette.shape[1], fetch, files)


def grid_of(dataset: DatasetReader) -> Grid:
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        return Grid(dataset.height, dataset.width, control_points=len(dataset.gcps[0]))
    return Grid(dataset.height, dataset.width, dataset.crs or None, dataset.transform)


def damaged(name: str, error: Exception) -> InputError:
    cause = str(error.__cause__ or error).strip().split("\n")[0][:160]
    return InputError(
        f"{name} cannot be read ({cause}). It is truncated, damaged or not an image: fetch it again, or give a "
        "GeoTIFF, JPEG 2000, VRT, ENVI, PNG, BMP, JPEG, NPY or MAT file."
    )


def _alpha_band(dataset: DatasetReader, name: str) -> int | None:
    """Writers tag the fourth band of any 8-bit image as alpha, so the values have to bear the tag out."""
    if ColorInterp.alpha not in dataset.colorinterp[1:]:
        return None
    band = dataset.colorinterp.index(ColorInterp.alpha, 1) + 1
    values = dataset.read(band, out_shape=(min(dataset.height, 512), min(dataset.width, 512)))
    visible = values[values != 0]
    if not visible.size or np.mean(visible == visible.max()) > 0.8:
        return band
    logger.info("%s: band %d is tagged as alpha but holds an image, so it is read as one.", name, band)
    return None


def _palette(dataset: DatasetReader, labels: bool) -> np.ndarray | None:
    """[entries, 1] for a grey palette and [entries, 3] for a coloured one, NaN where transparent."""
    if dataset.colorinterp[0] != ColorInterp.palette:
        return None
    table = np.array(list(dataset.colormap(1).values()), np.float32)
    grey = (table[:, :3] == table[:, :1]).all()
    if labels and not grey:
        return None
    return np.where((table[:, 3:] == 0) & (not labels), np.nan, table[:, : 1 if grey else 3])


def _check_raw_length(dataset: DatasetReader, name: str) -> None:
    """GDAL pads a short ENVI file with zeros."""
    if dataset.driver == "ENVI" and dataset.tags(ns="ENVI").get("file_compression", "0") == "0":
        needed = dataset.height * dataset.width * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
        needed += int(dataset.tags(ns="ENVI").get("header_offset", 0))
        if (size := Path(dataset.name).stat().st_size) < needed:
            raise InputError(
                f"{name} is truncated: it has {size:,} of the {needed:,} bytes in its header. Fetch it again."
            )
