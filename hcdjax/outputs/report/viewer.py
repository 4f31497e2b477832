"""What `viewer.js` needs to know of a map, in the report and on the review page alike."""

from contextlib import suppress
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps
from rasterio.warp import transform

from hcdjax.data.grids import to_pixels
from hcdjax.data.raster import WGS84, Grid, crs_name
from hcdjax.outputs import polygons, words
from hcdjax.outputs.geotiff import COLOURS, PALETTE
from hcdjax.runs.detection import NO_DATA

STOPS = 200  # Of the slider. A score's level among them fits in a byte.
KNOTS = 17
EARTH_CENTRED = "EPSG:4978"

templates = jinja2.Environment(
    loader=jinja2.PackageLoader("hcdjax", "."), autoescape=True, undefined=jinja2.StrictUndefined
)
templates.globals |= {"words": words, "palette": PALETTE}


def thresholds(*own: float) -> list[float]:
    """Where the slider stops: evenly, and exactly at a map's own."""
    return sorted({*(stop / STOPS for stop in range(1, STOPS)), *own})


def levels(score: np.ndarray, stops: list[float]) -> np.ndarray:
    """uint8: above k just where the score is above `stops[k]`, or else `NO_DATA`."""
    return np.where(np.isnan(score), NO_DATA, np.searchsorted(np.array(stops, np.float32), score)).astype(np.uint8)


def describe(grid: Grid, stops: list[float], threshold: float) -> dict[str, Any]:
    colours = colormaps["magma"]([0.0, *stops], bytes=True).tolist()
    return {
        "height": grid.height,
        "width": grid.width,
        "down": -1 if grid.is_mirrored else 1,  # Where later rows lie on the screen, for the ground as seen from above.
        "thresholds": stops,
        "level": stops.index(threshold),
        "colours": colours,
        "kindColours": [(255, 255, 255, 255), *(COLOURS[kind] for kind in range(1, len(PALETTE) + 1))],
        "gradient": ", ".join(
            "#" + bytes(each).hex() for each in colormaps["magma"](np.linspace(0, 1, 11), bytes=True)
        ),
        **_on_the_ground(grid),
        **_coordinates(grid),
    }


def _coordinates(grid: Grid) -> dict[str, Any]:
    """The grid's transform, and degrees at a lattice that is fine enough to interpolate."""
    found: dict[str, Any] = {}
    if grid.transform and not (grid.crs and grid.crs.is_geographic):
        found = {"transform": grid.transform[:6], "crs": crs_name(grid.crs)}
    if grid.on_earth:
        rows, cols = np.mgrid[0 : grid.height : KNOTS * 1j, 0 : grid.width : KNOTS * 1j].reshape(2, -1)
        degrees = to_pixels(np.array([cols, rows]), grid, Grid(1, 1, WGS84)).reshape(2, KNOTS, KNOTS)
        if np.isfinite(degrees).all() and np.abs(degrees[1]).max() < 85:
            degrees[0] = np.unwrap(np.unwrap(degrees[0], period=360, axis=0), period=360)
            found["degrees"] = degrees.round(7).tolist()
    return found


def _on_the_ground(grid: Grid) -> dict[str, float]:
    """The middle pixel's area and width in metres, if it has any."""
    with suppress(Exception):  # PROJ's errors have no public class, and the page then counts pixels.
        if grid.transform and grid.on_earth:
            x, y = np.transpose([grid.transform @ (grid.width // 2 + i, grid.height // 2) for i in (0, 1)])
            width = np.linalg.norm(np.diff(transform(grid.crs, EARTH_CENTRED, x, y, [0, 0])))
            sizes = {"pixelArea": polygons.pixel_area(grid), "pixelWidth": float(width)}
            return sizes if np.isfinite(list(sizes.values())).all() else {}
    return {}
