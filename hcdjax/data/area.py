"""The part of a scene that a user wants mapped."""

import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from os.path import exists

import numpy as np
import shapely

from hcdjax.data.labels import open_shapes
from hcdjax.data.opening import Opener
from hcdjax.data.raster import WGS84, Grid
from hcdjax.data.shapes import Shapes
from hcdjax.data.sources import Source
from hcdjax.errors import InputError


def open_area(area: Source, grids: Sequence[Grid], download: bool) -> tuple[Shapes, Grid]:
    """Its polygons, and the part of one of the images' grids that they reach."""
    shapes = _shapes(area, download)
    placed = [grid for grid in grids if grid.transform]
    if not placed:
        raise InputError("--area needs georeferenced images. Crop these instead, or give a --mask.")
    for grid in sorted(placed, key=lambda grid: not grid.crs):
        if (window := (located := shapes.located(grid)).window(grid)).pixels:
            return located, grid.cropped(window)
    raise outside(shapes, placed[0])


def outside(shapes: Shapes, grid: Grid) -> InputError:
    return InputError(
        f"The area does not overlap the images.\n  {shapes.name}: {shapes}\n  The images: {grid}\n"
        "Longitude comes before latitude, and a box is west,south,east,north."
    )


def box_of(area: Source) -> list[float] | None:
    """West, south, east and north, if that is what it is."""
    if isinstance(area, str) and not exists(area):
        with suppress(ValueError):
            area = [float(part) for part in re.split(r"[,;\s]+", area.replace("−", "-").strip("()[] "))]
    if not isinstance(area, list | tuple | np.ndarray) or not all(isinstance(part, Real) for part in area):
        return None
    box = [float(part) for part in area]
    if len(box) != 4 or not np.isfinite(box).all() or box[1] >= box[3] or box[0] == box[2]:
        raise InputError(f"--area takes a file, or four numbers as west,south,east,north. It cannot be {box}.")
    return box


def _shapes(area: Source, download: bool) -> Shapes:
    if box := box_of(area):
        west, south, east, north = box
        degrees = max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90
        if west > east and not (degrees and west - east > 180):
            raise InputError(f"--area is west,south,east,north, but {west:g} lies east of {east:g}.")
        east += 360 * (west > east)  # Across the antimeridian.
        return Shapes.of("--area", [shapely.box(west, south, east, north)], WGS84 if degrees else None)
    if shapes := open_shapes(area, "area"):
        return shapes
    raster = Opener("area", download=download).raster(area)
    if not raster.grid.transform:
        raise InputError(f"{raster.name} is not georeferenced, so it cannot be the --area. Give polygons or a box.")
    corners = [(0, 0), (raster.grid.width, 0), (raster.grid.width, raster.grid.height), (0, raster.grid.height)]
    return Shapes.of(raster.name, [shapely.Polygon([raster.grid.transform @ x for x in corners])], raster.grid.crs)
