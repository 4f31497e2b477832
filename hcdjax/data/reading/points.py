"""The one reader of labelled places, for hints, checks and a surveyed truth: a list, a table, or a vector file."""

import logging
import math
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from hcdjax.data.formats import tables, vectors
from hcdjax.data.grids import moved
from hcdjax.data.raster import WGS84, Grid
from hcdjax.errors import InputError, unknown

Answer = bool | None | EllipsisType  # None is "cannot tell", and `...` is no answer yet.
FIELD = "changed"
ANSWERS: dict[str, Answer] = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "changed"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "unchanged"), False),
    **dict.fromkeys(("cannot tell", "cannot_tell", "can't tell", "can’t tell", "?", "unsure", "unknown", "-1", "-1.0")),
    **dict.fromkeys(("", "none", "nan", "null"), ...),
}
TABLES = (".csv", ".tsv", ".txt")
PIXELS = (("column", "row"), ("col", "row"))
DEGREES = tuple((x, y) for x in ("longitude", "lon", "long", "lng") for y in ("latitude", "lat"))
OWN = (("x", "y"), ("easting", "northing"))
COLUMNS = (("wkt",), ("wkt_geom",), *DEGREES, *OWN, *PIXELS, ("geometry",), ("geom",))  # The first that are there.
logger = logging.getLogger(__name__)


class Label(NamedTuple):
    """`place` is a point or polygons, with columns for x and rows for y. It may lie outside the grid."""

    place: shapely.Geometry
    answer: Answer
    name: str  # For messages.
    notes: Mapping[str, Any] = {}  # Its other fields.


class _Feature(NamedTuple):
    """A label as a file has it. Without a `crs`, its coordinates are the grid's own, or else degrees."""

    place: shapely.Geometry
    crs: CRS | None
    answer: Answer
    name: str
    notes: Mapping[str, Any]


def read_labels(source: str | os.PathLike[str] | Iterable[Any], grid: Grid, noun: str) -> list[Label]:
    """The labels of a list of (row, column, changed), or of a file, which may name its layer after a colon.

    `noun` is what messages call one. A check's row and column outrank its coordinates, since hcdjax wrote them, and
    they outlast a spreadsheet's rounding.
    """
    if not isinstance(source, str | os.PathLike):
        return [_from_triple(each, f"{noun.title()} {number}") for number, each in enumerate(source, 1)]
    path, layer = Path(source).expanduser(), ""
    if not os.path.isfile(path):
        file, _, layer = str(path).rpartition(":")
        path = Path(file)
    if not os.path.isfile(path):
        raise InputError(f"There is no file of {noun}s {os.fspath(source)!r}. Check the path.")
    if path.suffix.lower() not in (*TABLES, *vectors.SUFFIXES):
        raise InputError(f"{path} is not a kind of file that holds {noun}s. Give GeoJSON, a GeoPackage, KML or CSV.")
    found = list(_from_table(path, grid, noun) if path.suffix.lower() in TABLES else _from_vectors(path, layer, noun))
    features = [each for each in found if isinstance(each, _Feature)]
    if features and grid.transform is None:
        # QGIS shows such an image below the x axis.
        sign = -1 if all(shapely.bounds(each.place)[[1, 3]].sum() < 0 for each in features) else 1
        logger.info(
            "The images are not georeferenced, so in %s x is the column and %sy the row.", path, "−" * (sign < 0)
        )
        grid = replace(grid, crs=None, transform=Affine.scale(1, sign))
    return _placed(found, grid)


def pixel_of(place: shapely.Geometry, grid: Grid) -> tuple[int, int] | None:
    """The row and column of a point, or None outside the grid."""
    x, y = shapely.get_coordinates(place)[0]
    return (int(y), int(x)) if 0 <= x < grid.width and 0 <= y < grid.height else None


def outside(name: str, grid: Grid) -> InputError:
    return InputError(f"{name} lies outside the scene ({grid}). Check its coordinates, or leave it out.")


def notes_of(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that are filled in, other than the answer."""
    return {name: x for name, x in fields.items() if name and x not in (None, "") and x == x and not is_answer(name)}


def is_answer(field: str) -> bool:
    return tables.heading(field) == FIELD


def _from_triple(triple: Any, name: str) -> Label:
    try:
        row, column, changed = triple
        whole = all(isinstance(x, numbers.Real) and x == math.floor(x) for x in (row, column))
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise InputError(f"{name} is {triple!r}. Give a list of (row, column, changed), with whole numbers from 0.")
    name = f"{name} (row {row:.0f}, column {column:.0f})"
    return Label(shapely.Point(column, row), None if changed is None else _answer(changed, name), name)


def _from_table(path: Path, grid: Grid, noun: str) -> Iterator[Label | _Feature]:
    for line, row in tables.read_table(path, FIELD):
        cells = {tables.heading(field): cell for field, cell in row.items()}
        name, columns = f"The {noun} on line {line} of {path}", (*PIXELS, *COLUMNS) if noun == "check" else COLUMNS
        axes = next((pair for pair in columns if set(pair) <= cells.keys()), None)
        if not axes:
            raise InputError(f"{path} has no coordinates. Name its columns lon and lat, x and y, row and col, or WKT.")
        notes = notes_of(
            {field: cell for field, cell in row.items() if not any(tables.heading(field) in x for x in COLUMNS)}
        )
        if len(axes) == 1:
            yield from _features(_from_wkt(cells[axes[0]], name), None, cells[FIELD], name, notes)
            continue
        if axes in DEGREES and not grid.on_earth:
            raise InputError(f"{path} is in degrees, but the images are not placed on Earth. Give row and column.")
        x, y = (tables.number(cells[axis], name, degrees=axes in DEGREES) for axis in axes)
        if axes in PIXELS:
            yield _from_triple((y, x, cells[FIELD]), name)._replace(notes=notes)
        else:
            name += f" ({', '.join(f'{axis} {cells[axis]}' for axis in axes)})"
            yield from _features(shapely.Point(x, y), WGS84 if axes in DEGREES else None, cells[FIELD], name, notes)


def _from_vectors(path: Path, wanted: str, noun: str) -> Iterator[_Feature]:
    """From the `wanted` layer, or from all that have the field. A GeoPackage keeps points and polygons apart."""
    layers = vectors.read_layers(path)
    if wanted and wanted not in (names := [layer.name for layer in layers]):
        raise unknown(f"layer of {path}", wanted, names)
    layers = [layer for layer in layers if len(layer.geometries) and wanted in ("", layer.name)]
    if layers and not any(layer.column(FIELD) for layer in layers):
        shapes = "polygons" if shapely.area(layers[0].geometries).max() > 0 else "points or lines"
        raise InputError(
            f"{path} holds {shapes}, but no field named {FIELD}. Add one, with 1 for changed and 0 for not."
        )
    for layer in layers:
        if not (values := layer.column(FIELD)):
            logger.warning("%s: the layer %s has no field named %s, and is left out.", path, layer.name, FIELD)
            continue
        for number, (geometry, value, row) in enumerate(zip(layer.geometries, values, layer.rows, strict=True), 1):
            name = f"{noun.title()} {number} of {path}" + f" (layer {layer.name})" * (len(layers) > 1)
            if geometry is None or geometry.is_empty:
                logger.warning("%s has no place, and is left out.", name)
            else:
                yield from _features(geometry, layer.crs, value, name, notes_of(row))


def _from_wkt(text: str, name: str) -> shapely.Geometry:
    spaced = re.sub(r"(?i)(?<=[a-y])(ZM?|M)(?=\s*\()", r" \1", " ".join(text.split()))  # QGIS writes PointZ.
    if (geometry := shapely.from_wkt(spaced.replace("−", "-"), on_invalid="ignore")) is None:
        raise InputError(f"{name} has {text[:40]!r} for its place. Write WKT, such as POINT (9.1 45.2).")
    return shapely.force_2d(geometry)


def _features(
    geometry: shapely.Geometry, crs: CRS | None, value: Any, name: str, notes: Mapping[str, Any]
) -> list[_Feature]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    if not len(parts) or not np.isfinite(shapely.bounds(parts)).all() or 1 in shapely.get_dimensions(parts):
        raise InputError(f"{name} is neither a point nor a polygon. Draw it as one, or leave it out.")
    answer = _answer(value, name)
    return [
        _Feature(x, crs, answer, name, notes) for x in ([geometry] if geometry.geom_type == "MultiPolygon" else parts)
    ]


def _placed(found: list[Label | _Feature], grid: Grid) -> list[Label]:
    """In pixels. Runs of features in one CRS are moved at once, since a survey may have very many."""
    labels: list[Label] = []
    for crs, group in groupby(found, lambda each: _usable_crs(each, grid) if isinstance(each, _Feature) else "pixels"):
        features = list(group)
        places = given = np.array([each.place for each in features], object)
        if not isinstance(crs, str):
            places = moved(given, Grid(1, 1, crs or grid.crs, Affine.identity()), grid)
        if crs is None and grid.on_earth:
            in_degrees = (np.abs(shapely.bounds(given)) <= (360, 90, 360, 90)).all(axis=1)
            in_degrees &= ~shapely.intersects(places, shapely.box(0, 0, grid.width, grid.height))
            if in_degrees.any():
                places[in_degrees] = moved(given[in_degrees], Grid(1, 1, WGS84, Affine.identity()), grid)
        labels += [
            Label(place, each.answer, each.name, each.notes) for place, each in zip(places, features, strict=True)
        ]
    return labels


def _usable_crs(feature: _Feature, grid: Grid) -> CRS | None:
    """GeoJSON is in degrees by definition, but is often saved in metres."""
    crs = feature.crs
    fits = crs and (crs.is_projected or (crs.is_geographic and np.abs(feature.place.bounds).max() <= 720))
    return crs if fits and grid.on_earth else None


def _answer(value: Any, name: str) -> Answer:
    if (word := " ".join(str(value).lower().split())) not in ANSWERS:
        raise InputError(
            f"{name} has {str(value)!r} for {FIELD}. Write 1 or yes for changed, and 0 or no for unchanged. "
            "A check may also have ? for cannot tell."
        )
    return ANSWERS[word]
