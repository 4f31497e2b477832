"""`zones.csv`: how much of each of a user's polygons has changed."""

import csv
import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from hcdjax.data.formats import vectors
from hcdjax.data.grids import moved
from hcdjax.data.raster import Grid
from hcdjax.data.reading.sources import places
from hcdjax.data.shapes import Shapes
from hcdjax.errors import InputError, unknown
from hcdjax.outputs.polygons import ground_area, pixel_areas
from hcdjax.runs.detection import NO_DATA, Maps
from hcdjax.runtime.files import atomic_write, write_text

STORED = Path("checkpoints", "zones.json")  # So that the table follows later corrections.
NAME_FIELD = re.compile(r"name|^nom|^naam|^label$|^title$|^adm\d_[a-z]{2}$")
# What a spreadsheet would run as a formula, or turn into a date or another number.
NOT_TEXT = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]|(?![1-9]\d{0,10}$|0$)\d[\d\s.,:/%eE+-]*$")


class Zone(NamedTuple):
    name: str
    shapes: Shapes


def read_zones(source: str | os.PathLike[str], grid: Grid) -> list[Zone]:
    """Each polygon of a file, or of `file:layer`."""
    if pixel_areas(grid) is None:
        raise InputError("--zones needs georeferenced images, and these are not. Leave it out.")
    named = places(source)
    if not named or len(named) > 1 or not os.path.isfile(path := Path(named[0].path)):
        raise InputError(f"There is no file of zones {source!s}. Check the path.")
    if path.suffix.lower() not in vectors.SUFFIXES:
        raise InputError(f"{path} is not a kind of file that holds zones. Give a GeoPackage, Shapefile or GeoJSON.")
    layers = {each.name: each for each in vectors.read_layers(path) if 2 in shapely.get_dimensions(each.geometries)}
    if not layers:
        raise InputError(f"{path} holds no polygons. Give a file with one for each zone.")
    if (wanted := named[0].part) and wanted not in layers:
        raise unknown(f"layer of {path}", wanted, layers)
    if len(layers) > 1 and not wanted:
        raise InputError(f"{path} holds the layers {', '.join(layers)}. Name one, as in {path}:{next(iter(layers))}.")
    layer = layers[wanted or next(iter(layers))]
    areas = shapely.get_dimensions(layer.geometries) == 2
    whole = Shapes.of(str(path), layer.geometries[areas], layer.crs).located(grid)
    if not whole.window(grid).pixels:
        raise InputError(f"No zone overlaps the images.\n  {path}: {whole}\n  The images: {grid}")
    zones = zip(_names(layer), layer.geometries, areas, strict=True)
    return [
        Zone(name, Shapes.of(name, [shape if area else None], whole.crs or grid.crs)) for name, shape, area in zones
    ]


def _names(layer: vectors.Layer) -> list[str]:
    """From the field that tells the most zones apart: one that is called a name, or else text, or else any."""

    def text(value: Any) -> str:
        return "" if value is None or value != value else f"{value:.15g}" if isinstance(value, float) else str(value)

    def worth(field: str) -> tuple[bool, bool, int, bool]:
        distinct = len(set(map(text, layer.fields[field])) - {""})
        is_text = distinct > 0 and layer.fields[field].dtype == object
        return distinct > 0 and bool(NAME_FIELD.search(field)), is_text, distinct, field == "name"

    values = layer.fields[max(layer.fields, key=worth)] if layer.fields else [None] * len(layer.geometries)
    return [text(value) or f"Zone {number}" for number, value in enumerate(values, 1)]


def store_zones(folder: Path, zones: list[Zone]) -> None:
    crs = next(zone.shapes.crs for zone in zones if zone.shapes.crs)
    listed = [[zone.name, shapely.to_wkb(zone.shapes.polygons, hex=True).tolist()] for zone in zones]
    (folder / STORED).parent.mkdir(exist_ok=True)
    write_text(folder / STORED, json.dumps({"format_version": 1, "crs": crs.to_wkt(), "zones": listed}))


def write_zones(folder: Path, grid: Grid, maps: Maps) -> None:
    """For those that the folder holds, if any. With a byte order mark, by which a spreadsheet knows UTF-8."""
    if not (folder / STORED).exists():
        return
    stored = json.loads((folder / STORED).read_bytes())
    crs = CRS.from_wkt(stored["crs"])
    with atomic_write(folder / "zones.csv") as draft, draft.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["name", "area_km2", "changed_km2", "no_data_km2"])
        for name, polygons in stored["zones"]:
            areas = _areas(Shapes.of(name, shapely.from_wkb(np.array(polygons, object)), crs), grid, maps)
            writer.writerow(["'" * bool(NOT_TEXT.match(name)) + name, *(round(area / 1e6, 8) for area in areas)])


def _areas(shapes: Shapes, grid: Grid, maps: Maps) -> tuple[float, float, float]:
    """All, changed, and without data, in m². A pixel counts where its centre lies; beyond the scene is no data."""
    if not len(shapes.polygons):
        return 0.0, 0.0, 0.0
    window, by_row, sums = shapes.window(grid), pixel_areas(grid), np.zeros(3)
    assert by_row is not None
    burnt = shapes.burnt(grid)
    for strip in window.strips() if window.pixels else ():
        inside, change = burnt.read(strip)[..., 0] == 1, maps.change_map(strip)
        parts = (inside, inside & (change == 1), inside & (change == NO_DATA))
        sums += [part.sum(axis=1) @ by_row[strip.slices[0]] for part in parts]
    own = Grid(1, 1, shapes.crs, Affine.identity())
    corners = shapely.get_coordinates(moved(shapes.polygons, own, grid))
    within = ((corners > -0.5) & (corners < (grid.width + 0.5, grid.height + 0.5))).all()
    beyond = 0 if within else max(ground_area(shapes.polygons, own) - sums[0], 0)
    return float(sums[0] + beyond), float(sums[1]), float(sums[2] + beyond)
