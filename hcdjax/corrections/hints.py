"""Hints: the points and polygons at which a user knows that the ground changed, or did not."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from hcdjax.data.raster import Grid
from hcdjax.data.reading.points import outside, pixel_of, read_labels
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.tiling.window import Window

Hints = str | os.PathLike[str] | Iterable[tuple[int, int, bool]]
NO_HINT = 255
SPREAD_PIXELS = 1024  # About this many stand for a large polygon.


@dataclass(frozen=True)
class Hint:
    """`place` is a pixel's centre or polygons, with columns for x and rows for y. `name` is for messages."""

    place: shapely.Geometry
    changed: bool
    name: str = field(compare=False)
    notes: Mapping[str, Any] = field(default_factory=dict, compare=False)  # The user's own fields.

    @classmethod
    def at(cls, place: shapely.Geometry, changed: bool) -> "Hint":
        """Named as the page lists it."""
        column, row = map(int, shapely.get_coordinates(place)[0])
        return cls(place, changed, f"The {'area' if place.area else 'hint'} at row {row}, column {column}")

    @classmethod
    def on(cls, grid: Grid, place: shapely.Geometry, changed: bool, name: str) -> "Hint":
        """The part within the grid. A polygon that holds no pixel's centre becomes the pixel that it lies in."""
        if shapely.get_dimensions(place) == 2 and np.isfinite(place.bounds).all():
            inside = shapely.make_valid(place) & shapely.box(0, 0, grid.width, grid.height)
            # Rounded, so that a polygon comes back from a file as it went in.
            area = shapely.set_precision(inside.buffer(0), 1e-3).normalize()
            if len(_pixels(area)):
                return cls(area, changed, name)
            place = (area if area.area else place).representative_point()
        if not (pixel := pixel_of(place, grid)):
            raise outside(name, grid)
        return cls(shapely.Point(pixel[1] + 0.5, pixel[0] + 0.5), changed, name)

    def pixels(self, scene: Scene) -> Iterator[Window]:
        """Its pixels that have data, in an order whose every start is spread all over it."""
        pixels = _pixels(self.place)
        order = np.argsort((np.arange(len(pixels)) * (math.sqrt(5) - 1) / 2 + 0.5) % 1)
        windows = (Window(row, col, 1, 1) for row, col in pixels[order].tolist())
        return (window for window in windows if scene.read(window).valid.item())


def read_hints(source: Hints, grid: Grid) -> tuple[Hint, ...]:
    """From a list of (row, column, changed), or a file of points and polygons."""
    hints = []
    for label in read_labels(source, grid, "hint"):
        if not isinstance(label.answer, bool):
            raise InputError(
                f"{label.name} has nothing for changed, or no clear answer. Write 1 or 0, or leave it out."
            )
        hints.append(replace(Hint.on(grid, label.place, label.answer, label.name), notes=label.notes))
    return without_conflicts(hints)


def check_data(hints: Sequence[Hint], scene: Scene) -> None:
    for hint in hints:
        if not any(hint.pixels(scene)):
            raise InputError(f"{hint.name} lies where there is no data. Move it, or leave it out.")


def without_conflicts(hints: Sequence[Hint]) -> tuple[Hint, ...]:
    """Each hint once. No two may give opposite answers for one pixel."""
    hints = tuple(dict.fromkeys(hints))
    places = np.array([hint.place for hint in hints], object)
    for first, second in sorted(shapely.STRtree(places).query(places, "intersects").T.tolist()):
        a, b = hints[first], hints[second]
        if a.changed and not b.changed and _share_a_pixel(a.place, b.place):
            raise InputError(f"{a.name} says changed where {b.name} says unchanged. Remove one of them.")
    return hints


def with_newer(hints: Sequence[Hint], newer: Hint) -> tuple[Hint, ...]:
    """The newer hint takes its pixels from any that say the opposite, and the place of one just like it."""
    taken = newer.place if newer.place.area else newer.place.buffer(0.5, cap_style="square")

    def rest(hint: Hint) -> Hint | None:
        if hint.place == newer.place:
            return None
        if hint.changed == newer.changed or not (hint.place.intersects(taken) and _share_a_pixel(hint.place, taken)):
            return hint
        place = shapely.set_precision(hint.place - taken.buffer(2e-3, join_style="mitre"), 1e-3).normalize()
        return replace(hint, place=place) if place.area and len(_pixels(place)) else None

    return (*filter(None, map(rest, hints)), newer)


def rasterised(hints: Sequence[Hint], window: Window, step: int = 1) -> np.ndarray:
    """uint8 for every `step`-th pixel of the window: 1 changed, 0 unchanged, or `NO_HINT`."""
    near = shapely.intersects(
        [hint.place for hint in hints], shapely.box(window.left, window.top, window.right, window.bottom)
    )
    return _burnt([(hints[i].place, int(hints[i].changed)) for i in np.flatnonzero(near).tolist()], window, step)


def _burnt(shapes: list[tuple[shapely.Geometry, int]], window: Window, step: int) -> np.ndarray:
    values = np.full([-(-length // step) for length in window.shape], NO_HINT, np.uint8)
    corner = Affine.translation(window.left + (1 - step) / 2, window.top + (1 - step) / 2)
    return features.rasterize(shapes, out=values, transform=corner @ Affine.scale(step)) if shapes else values


def _pixels(place: shapely.Geometry) -> np.ndarray:
    """Rows and columns [n, 2] of the pixels whose centres it holds; of a lattice of them, if they are many."""
    if place.is_empty:
        return np.empty((0, 2), int)
    left, top, right, bottom = map(int, place.bounds)
    window = Window(top, left, bottom + 1 - top, right + 1 - left)
    step = math.ceil(math.sqrt(max(place.area / SPREAD_PIXELS, window.pixels / 2**24)))
    return np.argwhere(_burnt([(place, 1)], window, step) == 1) * step + (top, left)


def _share_a_pixel(a: shapely.Geometry, b: shapely.Geometry) -> bool:
    """Polygons may touch, as neighbouring fields do."""
    return not a.area or not b.area or len(_pixels((a & b).buffer(0))) > 0
