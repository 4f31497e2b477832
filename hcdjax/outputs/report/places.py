"""Where things lie, for a reader who has no GIS: coordinates, a scale bar, the largest regions and the zones."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from hcdjax.data.grids import to_pixels
from hcdjax.data.raster import WGS84, Grid
from hcdjax.outputs import words
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.outputs.zones import ZoneAreas

REGIONS = 8
LISTED_ZONES, NAMED_ZONES = 200, 25  # In the table, and on the map.


class Mark(NamedTuple):
    """Text on the map, in pixels."""

    text: str
    row: float
    column: float


def position(grid: Grid, row: float, column: float) -> str:
    """Latitude and longitude, or else the pixel that the point lies in."""
    if grid.on_earth:
        longitude, latitude = to_pixels(np.array([[column], [row]]), grid, Grid(1, 1, WGS84))[:, 0].tolist()
        if math.isfinite(longitude + latitude):
            longitude = (longitude + 180) % 360 - 180
            return f"{abs(latitude):.5f}° {'NS'[latitude < 0]}, {abs(longitude):.5f}° {'EW'[longitude < 0]}"
    return f"row {int(min(row, grid.height - 1))}, column {int(min(column, grid.width - 1))}"


def scale_bar(grid: Grid, pixel_width: float | None) -> tuple[str, float]:
    """A round length, and its share of the scene's width."""
    whole = grid.width * (pixel_width or 1)
    power = 10 ** math.floor(math.log10(whole / 3))
    length = power * next(factor for factor in (5, 2, 1) if factor * power <= whole / 2.999)
    size, unit = (length, "pixels") if not pixel_width else (length, "m") if length < 1000 else (length / 1000, "km")
    return f"{words.numeral(size)} {unit}", length / whole


def largest_regions(flagged: np.ndarray, step: int, grid: Grid) -> list[tuple[Mark, str, str]]:
    """A numbered point within each, its size and its position, from the map [h, w] at every `step`-th pixel."""
    labels, areas, found = ndimage.label(flagged)[0], pixel_areas(grid), []
    counts = np.bincount(labels.ravel())[1:]
    for number, label in enumerate(np.argsort(-counts, kind="stable")[:REGIONS] + 1, 1):
        pixels = np.argwhere(labels == label) * step
        row, column = pixels[np.square(pixels - pixels.mean(axis=0)).sum(axis=1).argmin()] + 0.5
        area = None if areas is None else areas[pixels[:, 0]].sum() * step**2 / 1e6
        size = "≈ " * (step > 1) + words.size({"pixels": len(pixels) * step**2, "area_km2": area})
        found.append((Mark(str(number), row, column), size, position(grid, row, column)))
    return found


def zones_in_scene(zones: list[ZoneAreas], grid: Grid, step: int) -> dict[str, Any]:
    """The `rows` of a table, most changed first, all `outlines` as one SVG path in pixels, and the first `names`."""
    seen = sorted((each for each in zones if each.whole > each.no_data), key=lambda each: -each.changed)
    rings, names = [], []
    for number, each in enumerate(seen):
        polygons = shapely.simplify(each.zone.shapes.in_pixels(grid), step / 2)
        rings += [shapely.get_coordinates(ring).round(1) for ring in shapely.get_rings(polygons)]
        shown = max(shapely.make_valid(polygons) & shapely.box(0, 0, grid.width, grid.height), key=shapely.area)
        if number < NAMED_ZONES and not (middle := shown.representative_point()).is_empty:
            names.append(Mark(each.zone.name[:40], middle.y, middle.x))
    outlines = "".join(f"M{'L'.join(f'{x:g},{y:g}' for x, y in ring)}" for ring in rings)
    return {
        "rows": seen[:LISTED_ZONES],
        "others": len(zones) - len(seen[:LISTED_ZONES]),
        "outlines": outlines,
        "names": names,
    }
