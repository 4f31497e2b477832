"""Reads what GDAL knows: GeoTIFF, JPEG 2000, VRT, ENVI, PNG, BMP, JPEG and more."""

import contextvars
import inspect
import io
import logging
import os
import re
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from hcdjax.data.bands import is_ancillary, unit_named
from hcdjax.data.formats import network, remote
from hcdjax.data.formats.archives import Member
from hcdjax.data.raster import Grid, Raster, check_shape
from hcdjax.errors import InputError
from hcdjax.pair import as_float
from hcdjax.runtime.files import cache_folder
from hcdjax.tiling.window import Window

COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
LEAST_CELL = 256
HELD_BYTES = 2**22  # More goes to disk.
# For the sources of a VRT, which GDAL fetches by itself.
ONLINE = {
    "GDAL_HTTP_MAX_RETRY": len(remote.PAUSES),
    "GDAL_HTTP_RETRY_DELAY": remote.PAUSES[1],
    "GDAL_HTTP_RETRY_CODES": "408,429,500,502,503,504",
    "GDAL_HTTP_CONNECTTIMEOUT": remote.TIMEOUT_SECONDS[0],
    "GDAL_HTTP_TIMEOUT": 300,
}
# Sound files that cannot be opened, by their first bytes or their suffix.
FOREIGN = {
    "HDF4": rb"\x0e\x03\x13\x01", "MrSID": rb"msid", "ECW": rb"\.ecw", "PDF": rb"%PDF", "LAS or LAZ": rb"LASF",
    "HEIF or AVIF": rb"....ftyp", "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL", "Photoshop": rb"8BPS", "7z": rb"7z\xbc\xaf",
    "RAR": rb"Rar!", "gzip": rb"\x1f\x8b", "bzip2": rb"BZh", "xz": rb"\xfd7zXZ", "Zstandard": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04", "Parquet": rb"PAR1", "Shapefile": rb"\0\0\x27\x0a", "CEOS": rb"\0\0\0\x01.\xc0\x12\x12",
}  # fmt: skip
logger = logging.getLogger(__name__)


@contextmanager
def gdal_settings(online: bool = False) -> Iterator[rasterio.Env]:
    """A bounded block cache, errors instead of made-up pixels for a truncated picture, and no notes beside archives."""
    settings = rasterio.Env(
        GDAL_CACHEMAX=256 * 2**20,
        GDAL_ERROR_ON_LIBJPEG_WARNING=True,
        GDAL_PNG_WHOLE_IMAGE_OPTIM=False,
        GDAL_NETCDF_IGNORE_XY_AXIS_NAME_CHECKS=True,  # Plain x and y are coordinates too.
        CPL_VSIL_GZIP_WRITE_PROPERTIES=False,
        **(ONLINE if online else network.OFFLINE),
    )
    with network.hiding_secrets(), remote.raising_failures(), settings:
        yield settings


def open_dataset(address: str, online: bool) -> DatasetReader:
    """`address` is an absolute path, or any name that GDAL takes."""
    with warnings.catch_warnings(), gdal_settings(online) as settings:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        if network.is_remote(address):
            with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
                return _open_remote(address)
        if online:
            return rasterio.open(address)
        network.refuse_remote_sources(address)
        # The sources of a VRT in an archive cannot be checked first.
        barred = network.DRIVERS | (set() if os.path.isfile(address) else {"VRT"})
        return DatasetReader(address, driver=sorted(settings.drivers().keys() - barred))


def _open_remote(address: str) -> DatasetReader:
    """GDAL is given a made-up name for the file, so that its messages hold no secret."""
    if not address.startswith("/vsicurl/"):
        return rasterio.open(address)
    file = remote.RemoteFile(address.removeprefix("/vsicurl/"))
    if b"<VRTDataset" in file.read(0, 4096):  # Its sources lie relative to its true address.
        return rasterio.open(address)
    name = "remote" + os.path.splitext(network.public(address))[1][:8]

    def opener(path: str, mode: str = "rb") -> io.RawIOBase:
        if path != name:
            raise FileNotFoundError(path)
        return file.open()

    return _DatasetInContext(name, opener)


class _DatasetInContext:
    """A dataset that any thread may use and drop.

    rasterio keeps an opener and its open files in context variables. They would be freed with the thread that opened
    the dataset, while GDAL still reads them.
    """

    def __init__(self, name: str, opener: Callable[..., io.RawIOBase]) -> None:
        self._context = contextvars.copy_context()
        self._dataset = self._context.run(rasterio.open, name, opener=opener)
        self.close = weakref.finalize(self, self._context.run, self._dataset.close)

    def __getattr__(self, name: str) -> Any:
        found = self._context.copy().run(getattr, self._dataset, name)
        return partial(self._context.copy().run, found) if inspect.isroutine(found) else found

    def __enter__(self) -> "_DatasetInContext":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def read_gdal(
    dataset: DatasetReader,
    name: str,
    nodata: float | None,
    labels: bool,
    online: bool,
    only: Sequence[int] = (),
    origins: Sequence[float] = (),
) -> Raster:
    """`nodata` replaces the bands' tags. With `labels`, a colour palette's indices are read, not its colours.

    `only` are the indices of the bands to read, if not all are. `origins` are as for `as_float`.
    """
    check_shape(name, dataset.height, dataset.width, len(only) or dataset.count)
    _check_raw_length(dataset, name)
    with gdal_settings(online):
        files = tuple(Path(file) for file in dataset.files if os.path.isfile(file))
        alpha, palette = _alpha_band(dataset, name), _palette(dataset, labels)
        masked = _masked_bands(dataset)
    bands = [i + 1 for i in only] or [band for band in dataset.indexes if band != alpha]
    tags = [dataset.nodatavals[band - 1] for band in bands] if nodata is None else nodata

    def decode(window: Window) -> np.ndarray:
        at = rasterio.windows.Window.from_slices(*window.slices)
        if len(set(dataset.dtypes)) == 1:
            return np.moveaxis(dataset.read(bands, window=at), 0, -1)
        return np.dstack([dataset.read(band, window=at) for band in bands])  # A VRT may mix types.

    slow = dataset.driver.startswith("JP2") or dataset.name.startswith("/vsi")
    # GDAL need not hold on to the blocks that are kept here.
    threads = "1" if dataset.name.startswith("/vsirio") else "ALL_CPUS"  # GDAL's threads cannot open a `RemoteFile`.
    read = decoded_once(_with_small_cache(decode, threads), dataset.shape, dataset.block_shapes[0]) if slow else decode

    def fetch(window: Window) -> np.ndarray:
        at = rasterio.windows.Window.from_slices(*window.slices)
        try:
            with gdal_settings(online):
                stored = read(window)
                values = as_float(stored, tags, origins)
                if palette is not None:
                    values = np.where(np.isnan(values), np.nan, palette.take(stored[..., 0], axis=0, mode="clip"))
                if alpha:
                    values[dataset.read(alpha, window=at) == 0] = np.nan
                for band in masked:
                    values[dataset.read_masks(band, window=at) == 0] = np.nan
        except RasterioError as error:
            raise (network.unreachable if network.is_remote(dataset.name) else damaged)(name, error) from None
        return values

    if palette is not None:
        return Raster(name, grid_of(dataset), palette.shape[1], fetch, files)
    names = tuple(_band_name(dataset, band) for band in bands)
    return Raster(
        name, grid_of(dataset), len(bands), fetch, files, names=names, unit=_unit(dataset), lossy=_is_lossy(dataset)
    )


def packing(dataset: DatasetReader, raster: Raster) -> tuple[Sequence[float], Sequence[float]]:
    """The scale and the offset of each of the raster's bands, by the tags."""
    kept = [
        i for i, kind in enumerate(dataset.colorinterp) if kind != ColorInterp.alpha or dataset.count == raster.bands
    ]
    if len(kept) != raster.bands:  # A palette, or a stack of pages.
        return [1.0], [0.0]
    return [dataset.scales[i] for i in kept], [dataset.offsets[i] for i in kept]


def orientation(dataset: DatasetReader, member: Member) -> int:
    """EXIF's number for how a picture is stored: 1 is upright. GDAL reports it only for JPEG."""
    if dataset.driver in ("PNG", "WEBP", "GTiff") and not member.is_remote:
        from PIL import Image

        with suppress(Exception), warnings.catch_warnings(action="ignore"), member.open() as file:
            picture = Image.open(file)  # Pillow knows only the simpler TIFFs, which are those of cameras.
            return int(picture.getexif().get(0x0112, 1)) if dataset.driver == "GTiff" or "exif" in picture.info else 1
    return int(tag) if (tag := dataset.tags().get("EXIF_Orientation", "")).isdigit() else 1


def grid_of(dataset: DatasetReader) -> Grid:
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        points, rpcs = len(dataset.gcps[0]), bool(dataset.tags(ns="RPC"))
        return Grid(dataset.height, dataset.width, control_points=points, rpcs=rpcs)
    return Grid(dataset.height, dataset.width, dataset.crs or None, dataset.transform)


def foreign_format(member: Member) -> InputError | None:
    """The error for a file that GDAL does not open, if it is of a known format."""
    with suppress(OSError), member.open() as file:
        signs = file.read(16), member.suffix.encode()
        for title in (title for title, mark in FOREIGN.items() if any(re.match(mark, x, re.S) for x in signs)):
            return InputError(
                f"{member.name} is in the {title} format, which cannot be opened as an image. "
                "Unpack it if it is an archive, or else export it as GeoTIFF, as with QGIS or gdal_translate."
            )
    return None


def damaged(name: str, error: Exception) -> InputError:
    cause = network.hidden(str(error.__cause__ or error).strip().split("\n")[0])[:160]
    return InputError(
        f"{name} cannot be read ({cause}). It is truncated, damaged or not an image: fetch it again, or give a "
        "GeoTIFF, JPEG 2000, VRT, ENVI, PNG, BMP, JPEG, NPY or MAT file."
    )


def _with_small_cache(decode: Callable[[Window], np.ndarray], threads: str) -> Callable[[Window], np.ndarray]:
    def decode_briefly(window: Window) -> np.ndarray:
        with rasterio.Env(GDAL_CACHEMAX=32 * 2**20, GDAL_NUM_THREADS=threads):
            return decode(window)

    return decode_briefly


def _band_name(dataset: DatasetReader, band: int) -> str:
    colour = dataset.colorinterp[band - 1]
    return dataset.descriptions[band - 1] or (colour.name if colour in COLOURS else "")


def _is_lossy(dataset: DatasetReader) -> bool:
    """Whether it is a picture whose compression blurs."""
    about = dataset.tags(ns="IMAGE_STRUCTURE")
    blurs = about.get("COMPRESSION", dataset.driver) in ("JPEG", "YCbCr JPEG", "WEBP")
    return dataset.dtypes[0] == "uint8" and about.get("COMPRESSION_REVERSIBILITY", "LOSSY" * blurs).startswith("LOSSY")


def _unit(dataset: DatasetReader) -> str:
    tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(1)).items()}
    declared = dataset.units[0] or tags.get("units") or tags.get("unit") or ""
    return "amplitude" if "complex" in dataset.dtypes[0] else unit_named(declared)


def _masked_bands(dataset: DatasetReader) -> list[int]:
    """Those with a mask of their own, or the first if all share one."""
    flags = dataset.mask_flag_enums
    if MaskFlags.per_dataset in flags[0]:
        return [] if MaskFlags.alpha in flags[0] else [1]
    return [band for band, own in enumerate(flags, 1) if not own]


def _alpha_band(dataset: DatasetReader, name: str) -> int | None:
    """Writers tag the fourth band of any 8-bit image as alpha, so the values have to bear the tag out."""
    if ColorInterp.alpha not in dataset.colorinterp[1:]:
        return None
    band = dataset.colorinterp.index(ColorInterp.alpha, 1) + 1
    if is_ancillary(dataset.descriptions[band - 1] or ""):
        return None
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
    raw = dataset.driver == "ENVI" and dataset.tags(ns="ENVI").get("file_compression", "0") == "0"
    if raw and os.path.isfile(dataset.name):
        needed = dataset.height * dataset.width * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
        needed += int(dataset.tags(ns="ENVI").get("header_offset", 0))
        if (size := Path(dataset.name).stat().st_size) < needed:
            raise InputError(
                f"{name} is truncated: it has {size:,} of the {needed:,} bytes in its header. Fetch it again."
            )


def decoded_once(
    decode: Callable[[Window], np.ndarray], shape: tuple[int, int], block: tuple[int, int]
) -> Callable[[Window], np.ndarray]:
    """`decode`, called at most once for each of the file's blocks, and only for those that are asked for.

    They wait in their own type in a nameless file, which goes when the result does.
    """
    height, width = (side * -(-LEAST_CELL // side) for side in block)
    whole, store, lock = Window(0, 0, *shape), _scratch(), threading.Lock()
    stored: dict[Window, tuple[int, np.dtype, int]] = {}  # Each cell's place in the store, type and bytes per row.

    def cells(window: Window) -> Iterator[list[Window]]:
        lefts = range(window.left // width * width, window.right, width)
        for top in range(window.top // height * height, window.bottom, height):
            yield [Window(top, left, height, width).overlap(whole) for left in lefts]

    def piece(cell: Window, window: Window) -> np.ndarray:
        if cell not in stored:
            values, start = decode(cell), store.seek(0, 2)
            store.write(values.tobytes())
            stored[cell] = start, values.dtype, values[0].nbytes
        start, dtype, row = stored[cell]
        part = window.overlap(cell).shifted(-cell.top, -cell.left)
        store.seek(start + part.top * row)
        return np.frombuffer(store.read(part.height * row), dtype).reshape(part.height, cell.width, -1)[
            :, part.slices[1]
        ]

    def read(window: Window) -> np.ndarray:
        with lock:
            return np.concatenate([np.hstack([piece(cell, window) for cell in row]) for row in cells(window)])

    weakref.finalize(read, store.close)
    return read


def _scratch() -> IO[bytes]:
    """In the cache, as the system's folder for temporary files is often memory."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError:
        return tempfile.SpooledTemporaryFile(HELD_BYTES)
    return tempfile.SpooledTemporaryFile(HELD_BYTES, dir=str(cache_folder()))
