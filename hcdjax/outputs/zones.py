"""`zones.csv`: how much of each of a user's polygons has changed."""

import csv
import io
import itertools
import json
import logging
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from hcdjax.data.formats import vectors
from hcdjax.data.formats.tables import FORMULA
from hcdjax.data.grids import to_pixels
from hcdjax.data.raster import Grid
from hcdjax.data.reading.sources import places
from hcdjax.data.shapes import Shapes
from hcdjax.errors import InputError, unknown
from hcdjax.outputs.polygons import ground_area, pixel_areas
from hcdjax.runs.detection import NO_DATA, Maps
from hcdjax.runtime.files import DraftOf, write_text

STORED = Path("checkpoints", "zones.json")  # So that the table follows later corrections.
FORMAT_VERSION = 2  # Zones keep their fields since 2.
COLUMNS = ("name", "area_km2", "changed_km2", "no_data_km2")
NAME_FIELD = re.compile(r"name|^nom|^naam|^label$|^title$|^adm\d_[a-z]{2}$")
# What a spreadsheet would turn into a date or another number.
NUMERIC = re.compile(r"(?![1-9]\d{0,10}$|0$)\d[\d\s.,:/%eE+-]*$")
logger = logging.getLogger(__name__)


class Zone(NamedTuple):
    name: str
    shapes: Shapes
    fields: dict[str, Any]


class ZoneAreas(NamedTuple):
    """In km². Ground beyond the scene has no data."""

    zone: Zone
    whole: float
    changed: float
    no_data: float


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
    zones = zip(_names(layer.rows), layer.geometries, areas, layer.rows, strict=True)
    return [
        Zone(name, Shapes.of(name, [shape if area else None], whole.crs or grid.crs), fields)
        for name, shape, area, fields in zones
    ]


def _names(rows: list[dict[str, Any]]) -> list[str]:
    """From a field that tells zones apart: one that is called a name, or else text, or else any."""

    def worth(field: str) -> tuple[bool, bool, bool, int, bool]:
        values = [row.get(field) for row in rows]
        distinct, is_text = len(set(map(_text, values)) - {""}), any(isinstance(value, str) for value in values)
        is_name = bool(NAME_FIELD.search(field.lower()))
        return distinct >= min(2, len(rows)), is_name, is_text, distinct, field.lower() == "name"

    best = max(_fields(rows), key=worth, default="")
    return [_text(row.get(best)) or f"Zone {number}" for number, row in enumerate(rows, 1)]


def _fields(rows: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(field for row in rows for field in row))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.15g}" if value == value else ""
    return "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def stored_zones(folder: Path) -> list[Zone]:
    """Those that an earlier command gave. A fault in them does not stand in the way of the map."""
    if not (folder / STORED).exists():
        return []
    try:
        stored = json.loads((folder / STORED).read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError("a newer hcdjax wrote it")
        crs = CRS.from_wkt(stored["crs"])
        return [
            Zone(name, Shapes.of(name, shapely.from_wkb(np.array(polygons, object)), crs), dict(*fields))
            for name, polygons, *fields in stored["zones"]
        ]
    except (ValueError, LookupError, TypeError, shapely.errors.ShapelyError) as error:
        logger.warning("%s cannot be read (%s). Give --zones again for zones.csv.", folder / STORED, error)
        return []


def write_zones(draft_of: DraftOf, zones: list[Zone], grid: Grid, maps: Maps) -> list[ZoneAreas]:
    """The table, and the zones themselves. Without any zones, an earlier table is removed."""
    table = draft_of("zones.csv")
    if not zones:
        return []
    found = [ZoneAreas(zone, *(area / 1e6 for area in _areas(zone.shapes, grid, maps))) for zone in zones]
    write_text(table, _table(found))
    crs = next(zone.shapes.crs for zone in zones if zone.shapes.crs)
    listed = [[zone.name, shapely.to_wkb(zone.shapes.polygons, hex=True).tolist(), zone.fields] for zone in zones]
    write_text(draft_of(STORED), json.dumps({"format_version": FORMAT_VERSION, "crs": crs.to_wkt(), "zones": listed}))
    return found


def _table(found: list[ZoneAreas]) -> str:
    """With a byte order mark, by which a spreadsheet knows UTF-8. The zones' own fields follow the areas."""
    zones, header = [each.zone for each in found], list(COLUMNS)
    fields = _fields([zone.fields for zone in zones])
    if all(_text(zone.fields.get("name")) == zone.name for zone in zones):
        fields.remove("name")
    for field in fields:
        options = itertools.chain([field], (f"{field}_{number}" for number in itertools.count(2)))
        header.append(next(name for name in options if name not in header))
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, header))
    for zone, *areas in found:
        own = (zone.fields.get(field) for field in fields)
        writer.writerow(map(_cell, [zone.name, *(round(area, 8) for area in areas), *own]))  # type: ignore[call-overload]
    return "\ufeff" + text.getvalue()


def _cell(value: Any) -> Any:
    if type(value) in (int, float) and value == value:
        return value
    return "'" * bool(FORMULA.match(text := _text(value)) or NUMERIC.match(text)) + text


def _areas(shapes: Shapes, grid: Grid, maps: Maps) -> tuple[float, float, float]:
    """All, changed, and without data, in m². A pixel counts where its centre lies."""
    if not len(shapes.polygons):
        return 0.0, 0.0, 0.0
    window, by_row, sums = shapes.window(grid), pixel_areas(grid), np.zeros(3)
    assert by_row is not None and shapes.crs
    if not window.pixels:
        return (whole := ground_area(shapes.polygons, shapes.crs)), 0.0, whole
    burnt = shapes.burnt(grid)
    for strip in window.strips():
        inside, change = burnt.read(strip)[..., 0] == 1, maps.change_map(strip)
        parts = (inside, inside & (change == 1), inside & (change == NO_DATA))
        sums += [part.sum(axis=1) @ by_row[strip.slices[0]] for part in parts]
    corners = to_pixels(shapely.get_coordinates(shapes.polygons).T, Grid(1, 1, shapes.crs, Affine.identity()), grid).T
    within = ((corners > -0.5) & (corners < (grid.width + 0.5, grid.height + 0.5))).all()
    beyond = 0 if within else max(ground_area(shapes.polygons, shapes.crs) - sums[0], 0)
    return float(sums[0] + beyond), float(sums[1]), float(sums[2] + beyond)
