"""What a user says of a map: where the ground changed or did not, which kinds count, and where to cut."""

import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from hcdjax.data.raster import Grid
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.runtime.window import Window

UNSAID = 255
MOST_KINDS = 6
SPREAD_PIXELS = 1024  # About this many stand for a large polygon.


@dataclass(frozen=True)
class Hint:
    """`place` is a pixel's centre or polygons, with columns for x and rows for y. `name` is for messages."""

    place: shapely.Geometry
    changed: bool
    name: str = field(compare=False)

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
        x, y = shapely.get_coordinates(place)[0]
        if not (0 <= x < grid.width and 0 <= y < grid.height):
            raise InputError(f"{name} lies outside the scene ({grid}). Check its coordinates, or leave it out.")
        return cls(shapely.Point(int(x) + 0.5, int(y) + 0.5), changed, name)

    def pixels(self, scene: Scene) -> Iterator[Window]:
        """Its pixels that have data, in an order whose every start is spread all over it."""
        pixels = _pixels(self.place)
        order = np.argsort((np.arange(len(pixels)) * (math.sqrt(5) - 1) / 2 + 0.5) % 1)
        windows = (Window(row, col, 1, 1) for row, col in pixels[order].tolist())
        return (window for window in windows if scene.read(window).valid.item())


def check_data(hints: Sequence[Hint], scene: Scene) -> None:
    for hint in hints:
        if not any(hint.pixels(scene)):
            raise InputError(f"{hint.name} lies where there is no data. Move it, or leave it out.")


def agreeing(hints: Sequence[Hint]) -> tuple[Hint, ...]:
    """Each hint once. No two may say the opposite of one pixel."""
    hints = tuple(dict.fromkeys(hints))
    places = np.array([hint.place for hint in hints], object)
    for first, second in sorted(shapely.STRtree(places).query(places, "intersects").T.tolist()):
        a, b = hints[first], hints[second]
        if a.changed and not b.changed and _share_a_pixel(a.place, b.place):
            raise InputError(f"{a.name} says changed where {b.name} says unchanged. Remove one of them.")
    return hints


def said(hints: Sequence[Hint], window: Window, step: int = 1) -> np.ndarray:
    """uint8 for every `step`-th pixel of the window: 1 changed, 0 unchanged, or `UNSAID`."""
    near = shapely.intersects(
        [hint.place for hint in hints], shapely.box(window.left, window.top, window.right, window.bottom)
    )
    return _burnt([(hints[i].place, int(hints[i].changed)) for i in np.flatnonzero(near).tolist()], window, step)


def _burnt(shapes: list[tuple[shapely.Geometry, int]], window: Window, step: int) -> np.ndarray:
    values = np.full([-(-length // step) for length in window.shape], UNSAID, np.uint8)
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


class Corrections(NamedTuple):
    """All that a user has said to change a map."""

    hints: tuple[Hint, ...] = ()
    threshold: float | None = None  # In place of the method's.
    kinds: tuple[int, ...] | None = None  # Those that the map holds, in place of the clear ones.
    min_area: float | None = None  # In m², or in pixels if the scene is not placed on Earth.

    def but(self, **changes: Any) -> "Corrections":
        """With these fields as a user gave them, checked."""
        hints, threshold, kinds, min_area = self._replace(**changes)
        if not (threshold is None or (_is_number(threshold) and 0 <= threshold < 1)):
            raise InputError(f"The threshold must be from 0 to below 1, not {threshold!r}.")
        if not (min_area is None or (_is_number(min_area) and 0 <= min_area < math.inf)):
            raise InputError(f"min_area must be a number from 0, not {min_area!r}.")
        if kinds is not None:
            listed = list(kinds) if isinstance(kinds, Iterable) and not isinstance(kinds, str) else [None]
            if not all(_is_number(kind) and kind in range(1, MOST_KINDS + 1) for kind in listed):
                raise InputError(
                    f"Kinds are a list of numbers from 1 to {MOST_KINDS}, as in the report, not {kinds!r}."
                )
            kinds = tuple(sorted(set(map(int, listed))))
        return Corrections(hints, threshold, kinds, float(min_area) if min_area else None)

    def in_words(self) -> str:
        """Such as "2 hints and your choice of kinds"."""
        parts = [
            self.hints and f"{len(self.hints)} hint{'s' * (len(self.hints) > 1)}",
            self.threshold is not None and "your threshold",
            self.kinds is not None and "your choice of kinds",
            self.min_area and "your least area",
        ]
        return " and ".join(", ".join(part for part in parts if isinstance(part, str)).rsplit(", ", 1))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
