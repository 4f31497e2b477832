"""Reads hints from a list, a CSV file or a file of points and polygons."""

import logging
import math
import numbers
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from hcdjax.data.formats import tables, vectors
from hcdjax.data.formats.vectors import read_layers
from hcdjax.data.grids import moved
from hcdjax.data.raster import WGS84, Grid
from hcdjax.errors import InputError
from hcdjax.hints import Hint, agreeing

Hints = str | os.PathLike[str] | Iterable[tuple[int, int, bool]]
FIELD = "changed"
ANSWERS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "changed"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "unchanged"), False),
}
TABLES = (".csv", ".tsv", ".txt")
PIXELS = (("column", "row"), ("col", "row"))
DEGREES = tuple((x, y) for x in ("longitude", "lon", "long", "lng") for y in ("latitude", "lat"))
OWN = (("x", "y"), ("easting", "northing"))
COLUMNS = (("wkt",), ("wkt_geom",), *DEGREES, *OWN, *PIXELS, ("geometry",), ("geom",))  # The first that are there.
logger = logging.getLogger(__name__)


class _Feature(NamedTuple):
    """A hint as a file has it. Without a `crs`, its coordinates are the grid's own, or else degrees."""

    place: shapely.Geometry
    crs: CRS | None
    answer: Any
    name: str


def read_hints(source: Hints, grid: Grid) -> tuple[Hint, ...]:
    if not isinstance(source, str | os.PathLike):
        return agreeing([_from_triple(each, f"Hint {number}", grid) for number, each in enumerate(source, 1)])
    path = Path(source).expanduser()
    if not os.path.isfile(path):
        raise InputError(f"There is no file of hints {os.fspath(source)!r}. Check the path.")
    if path.suffix.lower() not in (*TABLES, *vectors.SUFFIXES):
        raise InputError(f"{path} is not a kind of file that holds hints. Give GeoJSON, a GeoPackage, KML or CSV.")
    found = list(_from_table(path, grid) if path.suffix.lower() in TABLES else _from_vectors(path))
    features = [each for each in found if isinstance(each, _Feature)]
    if features and grid.transform is None:
        # QGIS shows such an image below the x axis.
        sign = -1 if all(shapely.bounds(each.place)[[1, 3]].sum() < 0 for each in features) else 1
        logger.info(
            "The images are not georeferenced, so in %s x is the column and %sy the row.", path, "−" * (sign < 0)
        )
        grid = replace(grid, crs=None, transform=Affine.scale(1, sign))
    return agreeing([_placed(each, grid) if isinstance(each, _Feature) else each for each in found])


def _from_triple(triple: Any, name: str, grid: Grid) -> Hint:
    try:
        row, column, changed = triple
        whole = all(isinstance(x, numbers.Real) and x == math.floor(x) for x in (row, column))
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise InputError(f"{name} is {triple!r}. Give a list of (row, column, changed), with whole numbers from 0.")
    name = f"{name} (row {row:.0f}, column {column:.0f})"
    return Hint.on(grid, shapely.Point(column, row), _answer(changed, name), name)


def _from_table(path: Path, grid: Grid) -> Iterator[Hint | _Feature]:
    for line, cells in tables.read_table(path, FIELD):
        name = f"The hint on line {line} of {path}"
        axes = next((pair for pair in COLUMNS if set(pair) <= cells.keys()), None)
        if not axes:
            raise InputError(f"{path} has no coordinates. Name its columns lon and lat, x and y, row and col, or WKT.")
        if len(axes) == 1:
            yield from _features(_from_wkt(cells[axes[0]], name), None, cells[FIELD], name)
            continue
        if axes in DEGREES and not grid.on_earth:
            raise InputError(f"{path} is in degrees, but the images are not placed on Earth. Give row and column.")
        x, y = (tables.number(cells[axis], name, degrees=axes in DEGREES) for axis in axes)
        if axes in PIXELS:
            yield _from_triple((y, x, cells[FIELD]), name, grid)
        else:
            name += f" ({', '.join(f'{axis} {cells[axis]}' for axis in axes)})"
            yield _Feature(shapely.Point(x, y), WGS84 if axes in DEGREES else None, cells[FIELD], name)


def _from_vectors(path: Path) -> Iterator[_Feature]:
    """From every layer that has the field, since a GeoPackage keeps points and polygons apart."""
    layers = [layer for layer in read_layers(path) if len(layer.geometries)]
    if layers and not any(FIELD in layer.fields for layer in layers):
        raise InputError(f"{path} has no field named {FIELD}. Add one, with 1 for changed and 0 for unchanged.")
    for layer in layers:
        if FIELD not in layer.fields:
            logger.warning("%s: the layer %s has no field named %s, and is left out.", path, layer.name, FIELD)
            continue
        for number, (geometry, value) in enumerate(zip(layer.geometries, layer.fields[FIELD], strict=True), 1):
            name = f"Hint {number} of {path}" + f" (layer {layer.name})" * (len(layers) > 1)
            yield from _features(geometry, layer.crs, value, name)


def _from_wkt(text: str, name: str) -> shapely.Geometry:
    spaced = re.sub(r"(?i)(?<=[a-y])(ZM?|M)(?=\s*\()", r" \1", " ".join(text.split()))  # QGIS writes PointZ.
    if (geometry := shapely.from_wkt(spaced.replace("−", "-"), on_invalid="ignore")) is None:
        raise InputError(f"{name} has {text[:40]!r} for its place. Write WKT, such as POINT (9.1 45.2).")
    return shapely.force_2d(geometry)


def _features(geometry: shapely.Geometry, crs: CRS | None, answer: Any, name: str) -> list[_Feature]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    if not len(parts) or not np.isfinite(shapely.bounds(parts)).all() or 1 in shapely.get_dimensions(parts):
        raise InputError(f"{name} is neither a point nor a polygon. Draw it as one, or leave it out.")
    return [_Feature(x, crs, answer, name) for x in ([geometry] if geometry.geom_type == "MultiPolygon" else parts)]


def _placed(feature: _Feature, grid: Grid) -> Hint:
    place, crs, answer, name = feature
    # GeoJSON is in degrees by definition, but is often saved in metres.
    usable = crs and (crs.is_projected or (crs.is_geographic and np.abs(place.bounds).max() <= 720))
    changed = _answer(answer, name)

    def hint(system: CRS | None) -> Hint:
        source = Grid(1, 1, system, Affine.identity())
        return Hint.on(grid, moved(place, source, grid), changed, name)

    try:
        return hint(crs if usable and grid.on_earth else grid.crs)
    except InputError:
        if usable or not grid.on_earth or (np.abs(place.bounds) > (360, 90, 360, 90)).any():
            raise
        return hint(WGS84)


def _answer(value: Any, name: str) -> bool:
    if (word := str(value).strip().lower()) not in ANSWERS:
        given = "nothing" if word in ("", "none", "nan") else repr(str(value))
        raise InputError(f"{name} has {given} for {FIELD}. Write 1 for changed, or 0 for unchanged.")
    return ANSWERS[word]
