"""Maps as cloud-optimised GeoTIFFs, written in strips."""

import functools
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning

from hcdjax.data.formats.gdal import gdal_settings, open_dataset
from hcdjax.data.raster import Grid
from hcdjax.runs.detection import NO_DATA
from hcdjax.runtime.files import check_room
from hcdjax.tiling.window import Window

PALETTE = ("#e41a1c", "#00b8d9", "#ffc400", "#b66dff", "#36d475", "#ff8a2b")  # For changed, or for each kind.
COLOURS = {
    0: (235, 235, 235, 0),
    **{value: (*bytes.fromhex(colour[1:]), 255) for value, colour in enumerate(PALETTE, 1)},
    NO_DATA: (0, 0, 0, 0),
}
ROOM = 2.7  # Times the raw pixels: the plain copy, its overviews, and a COG of both that may hardly compress.


def write_geotiff(path: Path, grid: Grid, read: Callable[[Window], np.ndarray]) -> None:
    """Writes a draft, and reads it back. A uint8 map gets a colour table and 255 for no data; a float32 one gets NaN.

    What TIFF cannot hold, a colour's transparency and some CRSs, goes in a `.aux.xml` beside it, for GDAL.
    """
    classes = read(Window(0, 0, 1, 1)).dtype == np.uint8
    profile: dict[str, Any] = (
        {"dtype": "uint8", "nodata": NO_DATA} if classes else {"dtype": "float32", "nodata": np.nan}
    )
    profile |= {"height": grid.height, "width": grid.width, "crs": grid.crs, "transform": grid.transform}
    options = {"resampling": "nearest"} if classes else {"resampling": "average", "predictor": "yes"}
    options |= {"num_threads": "all_cpus"}
    plain, written = path.with_suffix(".plain"), 0  # GDAL writes a COG only as a copy.
    check_room(plain, grid.window.pixels * np.dtype(profile["dtype"]).itemsize * ROOM)
    with gdal_settings(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        try:
            with rasterio.open(plain, "w", "GTiff", count=1, bigtiff="if_safer", **profile) as file:
                if classes:
                    file.write_colormap(1, COLOURS)
                for strip in grid.window.strips():
                    file.write(values := read(strip).astype(profile["dtype"]), 1, window=_window(strip))
                    written = _checksum(values, written)
            rasterio.shutil.copy(plain, path, "COG", compress="deflate", level=1, bigtiff="if_safer", **options)
            if _read_back(path, grid) != written:  # GDAL's copy raises nothing when the disk fills.
                raise ValueError("its pixels differ")
        except Exception as error:  # GDAL's errors have no public class.
            raise OSError(f"{path.name} is incomplete, as on a full disk: {error.__cause__ or error}") from error
        finally:
            for scrap in (plain, sidecar(plain)):
                scrap.unlink(missing_ok=True)
    if classes:
        _add_colours(sidecar(path))


def _read_back(path: Path, grid: Grid) -> int:
    with open_dataset(str(path.absolute()), online=False) as file, rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS"):
        strips = (file.read(1, window=_window(strip)) for strip in grid.window.strips())
        return functools.reduce(lambda earlier, values: _checksum(values, earlier), strips, 0)


def _checksum(values: np.ndarray, earlier: int) -> int:
    """NaN has many forms, so it counts as −1."""
    return zlib.crc32(np.ascontiguousarray(np.fmax(values, np.int8(-1))).data, earlier)


def _window(strip: Window) -> rasterio.windows.Window:
    return rasterio.windows.Window.from_slices(*strip.slices)


def _add_colours(path: Path) -> None:
    root = ElementTree.parse(path).getroot() if path.exists() else ElementTree.Element("PAMDataset")
    table = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "ColorTable")
    for value in range(NO_DATA + 1):
        channels = COLOURS.get(value, COLOURS[NO_DATA])
        ElementTree.SubElement(table, "Entry", {f"c{i}": str(each) for i, each in enumerate(channels, 1)})
    ElementTree.ElementTree(root).write(path, "utf-8")


def sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")
