"""The changed regions as GeoJSON, by RFC 7946."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import rasterio
import shapely
from affine import Affine
from rasterio import features
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import MemoryFile
from rasterio.warp import transform

from hcdjax.data.formats.gdal import gdal_settings
from hcdjax.data.grids import is_global
from hcdjax.data.raster import Grid
from hcdjax.runs.detection import MOST_KINDS, Maps
from hcdjax.tiling.regions import Regions

MOST_POLYGONS = 50_000
EQUAL_AREA = "EPSG:6933"
POLAR_EQUAL_AREA = "EPSG:6931", "EPSG:6932"

Polygon = list[np.ndarray]  # The outer ring and the holes, [n, 2] each.


def changed_regions(grid: Grid, maps: Maps) -> dict[str, Any]:
    """A FeatureCollection, largest first, with each region's `area_m2`, `pixels`, `mean_score` and `kind`.

    A region's kind is the one that most of it has, or 0 if corrections alone put it in the map.
    `omitted` counts the smallest regions beyond `MOST_POLYGONS`.
    """
    regions = Regions(lambda strip: maps.score(strip) > maps.threshold, grid.window)
    polygons = sorted(_outlines(regions, grid), key=_area, reverse=True)
    geometries = [{"type": "Polygon", "coordinates": [ring.tolist() for ring in rings]} for rings in polygons]
    figures = _figures(geometries, grid, maps)
    in_degrees = _in_degrees(polygons, grid)
    collection = [
        {
            "type": "Feature",
            "geometry": _wound(_cut_at_antimeridian(geometry)),
            "properties": {"area_m2": round(area, 2), **own},
        }
        for geometry, area, own in zip(in_degrees, _ground_areas(polygons, grid), figures, strict=True)
    ]
    return {"type": "FeatureCollection", "omitted": len(regions.sizes) - len(polygons), "features": collection}


def _outlines(regions: Regions, grid: Grid) -> Iterator[Polygon]:
    """Of the largest regions alone, since GDAL holds all the polygons that it traces."""
    largest = np.zeros(len(regions.sizes), bool)
    largest[np.argsort(-regions.sizes, kind="stable")[:MOST_POLYGONS]] = True
    profile = {"height": grid.height, "width": grid.width, "count": 1, "dtype": "uint8", "transform": grid.transform}
    with gdal_settings(), warnings.catch_warnings(), MemoryFile() as memory:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with memory.open(driver="GTiff", compress="packbits", **profile) as file:
            for strip, mask in regions.masks(largest):
                file.write(mask.view(np.uint8), 1, window=rasterio.windows.Window.from_slices(*strip.slices))
        with memory.open() as file:
            for shape, _ in features.shapes(rasterio.band(file, 1), rasterio.band(file, 1)):
                yield [np.array(ring) for ring in shape["coordinates"]]


def pixel_area(grid: Grid, row: int | None = None) -> float:
    """Of the middle pixel on the ground, or of that in a row, in m²."""
    corner = np.array([[grid.width // 2], [grid.height // 2 if row is None else row]])
    corners = np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]]) + corner
    return next(_ground_areas([[np.transpose(grid.transform @ tuple(corners))]], grid))  # type: ignore[operator]


@lru_cache(maxsize=4)
def pixel_areas(grid: Grid) -> np.ndarray | None:
    """In m², for each row [H], as they shrink with the latitude in degrees. None if the grid is not on Earth."""
    rows = np.unique(np.linspace(0, grid.height - 1, 33 if grid.crs and grid.crs.is_geographic else 5).astype(int))
    with suppress(Exception):  # PROJ's errors have no public class.
        if grid.on_earth and np.isfinite(areas := [pixel_area(grid, row) for row in rows]).all():
            return np.interp(np.arange(grid.height), rows, areas)
    return None


def ground_area(polygons: np.ndarray, crs: CRS) -> float:
    """Of shapely's polygons, which may be as large as the Earth, in m²."""
    whole = shapely.get_parts(shapely.get_parts(shapely.make_valid(polygons)))
    whole = whole[shapely.area(whole) > 0]
    dense = shapely.segmentize(whole, shapely.length(whole) / 2000)  # Edges bend.
    if not crs.is_geographic:
        rings = ([np.array(ring.coords) for ring in shapely.get_rings(each)] for each in dense)
        return sum(area for each in rings for area in _ground_areas([each], Grid(1, 1, crs, Affine.identity())))
    degrees = math.degrees(crs.units_factor[1])

    def equal_area(points: np.ndarray) -> np.ndarray:
        """Longitudes are only scaled, so that a ring may span all of them, or run on beyond ±180."""
        longitudes, latitudes = points.T * degrees
        xs, ys = transform("OGC:CRS84", EQUAL_AREA, np.ones(len(points)), latitudes.clip(-90, 90))
        return np.transpose([longitudes * xs, ys])

    return float(shapely.area(shapely.transform(dense, equal_area)).sum()) if len(dense) else 0.0


def _signed_area(ring: np.ndarray) -> float:
    """Positive for a ring that runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _area(polygon: Polygon) -> float:
    outer, *holes = (abs(_signed_area(ring)) for ring in polygon)
    return outer - sum(holes)


def _ground_areas(polygons: list[Polygon], grid: Grid) -> Iterator[float]:
    """On the ellipsoid, since a map's own metres may be far from the ground's."""
    rings = [ring for polygon in polygons for ring in polygon]
    if not rings:
        return
    xs, ys = np.concatenate(rings).T
    (latitude,) = transform(grid.crs, "OGC:CRS84", xs[:1], ys[:1])[1]
    if abs(latitude) > 80 and not is_global(grid):  # A ring may go round the pole.
        points = np.transpose(transform(grid.crs, POLAR_EQUAL_AREA[latitude < 0], xs, ys))
    else:
        points = np.transpose(transform(grid.crs, EQUAL_AREA, xs, ys))
        points[:, 0] = np.unwrap(points[:, 0], period=2 * transform("OGC:CRS84", EQUAL_AREA, [180], [0])[0][0])
    projected = iter(np.split(points, np.cumsum([len(ring) for ring in rings])))
    yield from (_area([next(projected) for _ in polygon]) for polygon in polygons)


def _figures(geometries: list[dict[str, Any]], grid: Grid, maps: Maps) -> list[dict[str, Any]]:
    """Each polygon's `pixels`, `mean_score` and `kind`."""
    counts, totals = np.zeros((len(geometries) + 1, MOST_KINDS + 1), int), np.zeros(len(geometries) + 1)
    to_pixels = ~(grid.transform or Affine.identity())
    rows = [(to_pixels @ tuple(np.transpose(each["coordinates"][0])))[1] for each in geometries]
    first, last = np.array([row.min() for row in rows]), np.array([row.max() for row in rows])
    for strip in grid.window.strips():
        if shapes := [(geometries[i], i + 1) for i in np.flatnonzero((first < strip.bottom) & (last > strip.top))]:
            ids = features.rasterize(shapes, strip.shape, transform=grid.cropped(strip).transform, dtype="int32")
            inside = ids > 0
            kinds = 0 if maps.kinds is None else maps.kinds[strip.slices][inside].astype(int)
            counts += np.bincount(ids[inside] * counts.shape[1] + kinds, minlength=counts.size).reshape(counts.shape)
            totals += np.bincount(ids[inside], maps.score(strip)[inside], len(totals))
    pixels, kinds = counts.sum(axis=1).tolist(), (counts * (np.arange(counts.shape[1]) > 0)).argmax(axis=1).tolist()
    return [
        {"pixels": count, "mean_score": round(total / max(count, 1), 4), "kind": kind}
        for count, total, kind in zip(pixels, totals.tolist(), kinds, strict=True)
    ][1:]


def _in_degrees(polygons: list[Polygon], grid: Grid) -> Iterator[Polygon]:
    """The longitudes of each run on without a jump, so they may lie beyond ±180."""
    rings = [ring for polygon in polygons for ring in polygon]
    if not rings:
        return
    points = np.transpose(transform(grid.crs, "OGC:CRS84", *np.concatenate(rings).T))
    if not is_global(grid):
        points[:, 0] = np.unwrap(points[:, 0], period=360)
    moved = iter(np.split(points.round(9), np.cumsum([len(ring) for ring in rings])))
    yield from ([_closed_at_pole(next(moved)) for _ in polygon] for polygon in polygons)


def _closed_at_pole(ring: np.ndarray) -> np.ndarray:
    """A ring around a pole ends a turn away from its start."""
    if abs(ring[-1, 0] - ring[0, 0]) < 180:
        return np.concatenate([ring[:-1], ring[:1]])
    pole = math.copysign(90, ring[0, 1])
    return np.concatenate([ring, [(ring[-1, 0], pole), (ring[0, 0], pole)], ring[:1]])


def _cut_at_antimeridian(polygon: Polygon) -> dict[str, Any]:
    """A geometry whose longitudes are within ±180."""
    turns = _turns(polygon[0])
    if len(turns) == 1:
        return {"type": "Polygon", "coordinates": [(ring - (turns[0], 0)).round(9).tolist() for ring in polygon]}
    world = shapely.box(-180, -90, 180, 90)
    outer, *holes = (
        shapely.union_all(
            [shapely.make_valid(shapely.Polygon((ring - (by, 0)).round(9))) & world for by in _turns(ring)]
        )
        for ring in polygon
    )
    parts = [part for part in shapely.get_parts(outer - shapely.union_all(holes) if holes else outer) if part.area]
    return dict(shapely.geometry.mapping(shapely.MultiPolygon(parts)))


def _turns(ring: np.ndarray) -> range:
    """The middles of the turns of the globe that a ring reaches into."""
    west, east = ring[:, 0].min(), ring[:, 0].max()
    return range(360 * math.floor((west + 180) / 360), 360 * math.ceil((east + 180) / 360), 360)


def _wound(geometry: dict[str, Any]) -> dict[str, Any]:
    """Outer rings anticlockwise and holes clockwise. A region across the antimeridian comes in several parts."""

    def wind(rings: list[Any]) -> list[Any]:
        return [ring if (_signed_area(np.array(ring)) > 0) == (i == 0) else ring[::-1] for i, ring in enumerate(rings)]

    parts = geometry["coordinates"]
    return {
        "type": geometry["type"],
        "coordinates": wind(parts) if geometry["type"] == "Polygon" else list(map(wind, parts)),
    }
