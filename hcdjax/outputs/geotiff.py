"""Maps as cloud-optimised GeoTIFFs, written in strips."""

import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning

from hcdjax.data.formats.gdal import gdal_settings
from hcdjax.data.raster import Grid
from hcdjax.runs.detection import NO_DATA
from hcdjax.runtime.files import atomic_write
from hcdjax.tiling.window import Window

PALETTE = ("#e41a1c", "#00b8d9", "#ffc400", "#b66dff", "#36d475", "#ff8a2b")  # For changed, or for each kind.
COLOURS = {
    0: (235, 235, 235, 0),
    **{value: (*bytes.fromhex(colour[1:]), 255) for value, colour in enumerate(PALETTE, 1)},
    NO_DATA: (0, 0, 0, 0),
}


def write_geotiff(path: Path, grid: Grid, read: Callable[[Window], np.ndarray]) -> None:
    """A uint8 map gets a colour table and 255 for no data; a float32 one gets NaN.

    What TIFF cannot hold, a colour's transparency and some CRSs, goes in a `.aux.xml` beside it, for GDAL.
    """
    classes = read(Window(0, 0, 1, 1)).dtype == np.uint8
    profile = {"dtype": "uint8", "nodata": NO_DATA} if classes else {"dtype": "float32", "nodata": np.nan}
    profile |= {"height": grid.height, "width": grid.width, "crs": grid.crs, "transform": grid.transform}
    with atomic_write(path) as draft, gdal_settings(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        plain = draft.with_suffix(".plain")  # GDAL writes a COG only as a copy.
        try:
            with rasterio.open(plain, "w", "GTiff", count=1, bigtiff="if_safer", **profile) as file:
                if classes:
                    file.write_colormap(1, COLOURS)
                for strip in grid.window.strips():
                    file.write(read(strip), 1, window=rasterio.windows.Window.from_slices(*strip.slices))
            options = {"resampling": "nearest"} if classes else {"resampling": "average", "predictor": "yes"}
            options |= {"num_threads": "all_cpus"}
            rasterio.shutil.copy(plain, draft, "COG", compress="deflate", level=1, bigtiff="if_safer", **options)
            if classes:
                _add_colours(sidecar(draft))
            sidecar(path).unlink(missing_ok=True)
            if sidecar(draft).exists():
                sidecar(draft).replace(sidecar(path))
        except Exception as error:  # GDAL's errors have no public class.
            raise OSError(f"{path} could not be written: {error.__cause__ or error}") from error
        finally:
            for scrap in (plain, sidecar(plain), sidecar(draft)):
                scrap.unlink(missing_ok=True)


def _add_colours(path: Path) -> None:
    root = ElementTree.parse(path).getroot() if path.exists() else ElementTree.Element("PAMDataset")
    table = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "ColorTable")
    for value in range(NO_DATA + 1):
        channels = COLOURS.get(value, COLOURS[NO_DATA])
        ElementTree.SubElement(table, "Entry", {f"c{i}": str(each) for i, each in enumerate(channels, 1)})
    ElementTree.ElementTree(root).write(path, "utf-8")


def copy_geotiff(source: Path, path: Path) -> None:
    if sidecar(source).exists():
        shutil.copyfile(sidecar(source), sidecar(path))
    with atomic_write(path) as draft:
        shutil.copyfile(source, draft)


def sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")
