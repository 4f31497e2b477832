"""What marks pixels: polygons, masks, quality layers and truths. Each becomes a raster of 1, 0 and NaN."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.crs import CRS

from hcdjax.data.bands import is_quality
from hcdjax.data.grids import covered, joined, moved, outline, to_pixels
from hcdjax.data.nodata import without_value
from hcdjax.data.products.quality import NOT_ZERO, Coding, candidates, coding_of
from hcdjax.data.raster import WGS84, Grid, Raster, crs_name
from hcdjax.errors import InputError
from hcdjax.runtime.window import Window

Decide = Callable[[str, np.ndarray, bool], Coding | None]  # As `coding_of`.
NEARLY_ALL = 0.8
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shapes:
    """Without a `crs`, the polygons are in that of the grid which they are put on."""

    name: str
    polygons: np.ndarray
    crs: CRS | None
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, geometries: Any, crs: CRS | None, files: tuple[Path, ...] = ()) -> "Shapes":
        """The polygons within any geometries."""
        parts = shapely.get_parts(shapely.get_parts(geometries))
        parts = parts[~shapely.is_empty(parts)]
        polygons = parts[shapely.get_dimensions(parts) == 2]
        if len(parts) and not len(polygons):
            raise InputError(f"{name} holds points or lines, which cover no area. Give polygons.")
        if crs and crs.is_geographic and np.abs(shapely.get_coordinates(polygons)).max(initial=0) > 720:
            crs = None  # GeoJSON is in degrees by definition, but is often saved in metres.
        others = len(parts) - len(polygons)
        return cls(name, polygons, crs, files, (f"{name}: {others} points or lines are ignored.",) if others else ())

    def __str__(self) -> str:
        west, south, east, north = shapely.total_bounds(self.polygons) if len(self.polygons) else [math.nan] * 4
        return f"{crs_name(self.crs)}, from ({west:.8g}, {south:.8g}) to ({east:.8g}, {north:.8g})"

    def located(self, grid: Grid) -> "Shapes":
        """With a CRS, if the polygons meet the grid in its own or in degrees."""
        if grid.transform is None:
            raise InputError(f"{self.name} cannot be placed, as the images are not georeferenced. Give a raster.")
        guesses = [] if self.crs or not grid.crs else [replace(self, crs=crs) for crs in (grid.crs, WGS84)]
        return next((guess for guess in guesses if guess.window(grid).pixels), self)

    def window(self, grid: Grid) -> Window:
        """The part of the grid that they reach."""
        polygons = shapely.clip_by_rect(self._in_pixels(grid), 0, 0, grid.width, grid.height)
        if shapely.is_empty(polygons).all():
            return Window(0, 0, 0, 0)
        left, top, right, bottom = shapely.total_bounds(polygons).round(3)
        top, left = math.floor(top), math.floor(left)
        return Window(top, left, math.ceil(bottom) - top, math.ceil(right) - left)

    def burnt(self, grid: Grid) -> Raster:
        """1 where a pixel's centre is inside, and 0 elsewhere."""
        polygons = self._in_pixels(grid)
        index = shapely.STRtree(polygons)

        def fetch(at: Window) -> np.ndarray:
            near = polygons[index.query(shapely.box(at.left, at.top, at.right, at.bottom))]
            result = np.zeros(at.shape, np.uint8)
            if len(near):
                features.rasterize(near.tolist(), out=result, transform=Affine.translation(at.left, at.top))
            return result[..., None].astype(np.float32)

        return Raster(self.name, grid, 1, fetch, self.files, self.warnings)

    def _in_pixels(self, grid: Grid) -> np.ndarray:
        """Cut to the grid's surroundings first, as its projection may not reach further."""
        own = Grid(1, 1, self.crs if self.crs and grid.crs else grid.crs, Affine.identity())
        xs, ys = to_pixels(outline(grid.window.grown(2 + max(grid.window.shape) // 20)), grid, own)
        xs, ys = xs[known := np.isfinite(xs + ys)], ys[known]
        if not known.any():
            return self.polygons[:0]
        turns = (0, -360, 360) if own.crs and own.crs.is_geographic else (0,)
        xs = np.unwrap(xs, period=360) if len(turns) > 1 else xs
        whole = shapely.make_valid(self.polygons)
        cut = [
            shapely.intersection(whole, shapely.box(xs.min() + by, ys.min(), xs.max() + by, ys.max())) for by in turns
        ]
        parts = shapely.get_parts(shapely.get_parts(np.concatenate(cut)))
        parts = shapely.segmentize(parts[shapely.area(parts) > 0], max(np.ptp(xs), np.ptp(ys)) / 100)  # Edges bend.
        return moved(parts, own, grid) if len(parts) else parts


def coded_screens(
    layer: Raster, within: Grid | None, remedy: str, coding_of: Decide = coding_of, in_image: bool = False
) -> list[Raster]:
    """One for each band whose name and values are those of a quality layer."""
    screens = []
    for band, name in enumerate(layer.band_names, 1):
        if candidates(name) or (in_image and is_quality(name)):
            values = layer.select([band]).probe(covered(layer.grid, within))
            if coding := coding_of(name, values, in_image):
                logger.info("%s: the mask %s leaves out %s.", layer.name, name, coding.rule)
                screens.append(_screen(layer.select([band]), coding, values, remedy))
    return screens


def misfit(layer: Raster, within: Grid | None) -> str:
    """Why a layer of one band has no coding."""
    name, levels = layer.band_names[0], levels_of(layer.probe(covered(layer.grid, within)))
    why = "are not those of such a layer" if candidates(name) else "do not tell which pixels are good"
    return f"the values of {name} ({listed(levels)}) {why}"


def plain_screen(layer: Raster, within: Grid | None, remedy: str) -> Raster:
    return _screen(layer, NOT_ZERO, layer.probe(covered(layer.grid, within)), remedy)


def levels_of(values: np.ndarray) -> np.ndarray:
    return np.unique(values[np.isfinite(values)])


def listed(levels: np.ndarray) -> str:
    return ", ".join(f"{level:g}" for level in levels[:8]) + (f", … {levels[-1]:g}" if len(levels) > 8 else "")


def _screen(layer: Raster, coding: Coding, values: np.ndarray, remedy: str) -> Raster:
    """Where no value keeps a pixel, the marks were burnt onto a background of no data, and that keeps it."""
    levels = levels_of(values)
    gaps = coding.gaps and not coding.leaves_out(levels).all()

    def left_out(x: np.ndarray) -> np.ndarray:
        marked = np.where(np.isnan(x), gaps, coding.leaves_out(np.nan_to_num(x)))
        return marked.max(axis=-1, keepdims=True).astype(np.float32)

    seen = values[np.isfinite(values).any(axis=-1)] if gaps else values
    share = left_out(seen).mean() if seen.size else 0
    # Many values under the plainest rule are more likely classes or probabilities than marks.
    doubtful = share >= NEARLY_ALL or (share > 0.5 and coding is NOT_ZERO and len(levels) > 2)
    doubtful = doubtful or (coding.guessed and share > 0)
    warning = f"The mask {layer.name} leaves out {share:.0%} of its pixels ({coding.rule}). It holds {listed(levels)}."
    return layer.mapped(left_out, bands=1).warned(*[f"{warning} {remedy}"] * int(doubtful))


def as_truth(raster: Raster, ignore: float | None = None) -> Raster:
    """A raster as one band with 1 for changed and 0 for unchanged. The log states the rule that was applied."""
    raster = _grey(raster)
    picture = raster.overview(2**24)[..., 0]
    if ignore is None and np.mean(picture == 255) > 0.5 and levels_of(picture).tolist() == [1, 255]:
        raster, picture = without_value(raster, 255, every_band=True), np.where(picture == 255, np.nan, picture)
    values = picture[np.isfinite(picture) & (picture != ignore)]
    levels = np.unique(values).tolist()
    if ignore is None and len(levels) == 3 and (levels == [0, 1, 255] or (levels[0] < 0 and levels[1] == 0)):
        ignore = levels.pop(2 if levels[0] == 0 else 0)
    if not levels:
        raise InputError(f"{raster.name} has no labelled pixel. Check its no-data value and --truth_ignore.")

    known = np.where(picture == ignore, 0, picture)
    burnt = np.isnan(picture).sum() > (picture == 0).sum()
    if (burnt and len(levels) == 1 and levels[0] > 0) or (len(levels) > 2 and _are_ids(np.nan_to_num(known + burnt))):
        return _as_labelled(raster, levels, ignore, burnt)
    cut = (levels[0] + levels[-1]) / 2 if len(levels) > 1 else 0.5
    undecided = np.mean(np.abs(values - cut) < (levels[-1] - levels[0]) / 4, where=values != ignore)
    if 2 < len(levels) <= 5 or undecided > 0.1:
        raise InputError(
            f"{raster.name} is not a map of two classes: it holds {listed(np.array(levels))}. "
            "If one value means unlabelled, name it with --truth_ignore."
        )
    if burnt and len(levels) == 2 and levels[0] > 0:
        classes = (
            f"{levels[0]:g} is taken as unchanged and {levels[1]:g} as changed. If both mark changes, make them 1."
        )
        raster = raster.warned(f"{raster.name}: {classes}")
    ignored = "" if ignore is None else f", {ignore:g} is unlabelled"
    logger.info("Truth: values above %g are changed, the rest unchanged%s.", cut, ignored)
    return raster.mapped(lambda x: np.where(np.isnan(x) | (x == ignore), np.nan, x > cut).astype(np.float32))


def _as_labelled(raster: Raster, levels: list[float], ignore: float | None, burnt: bool) -> Raster:
    """Changed wherever there is a label: on a background of no data if they are `burnt`, and else of 0."""
    background = "no data" if burnt else "0"
    logger.info(
        "Truth: the labels %s are changed, and their background of %s is not.", listed(np.array(levels)), background
    )
    if 1 < np.count_nonzero(levels) <= 5:
        raster = raster.warned(f"{raster.name}: its values are taken as the ids of changed polygons, not as classes.")

    def changed(x: np.ndarray) -> np.ndarray:
        marked = np.isfinite(x) if burnt else np.where(np.isnan(x), np.nan, x != 0)
        return np.where(x == ignore, np.nan, marked).astype(np.float32)

    return raster.mapped(changed)


def _are_ids(picture: np.ndarray) -> bool:
    """Whether the values number regions on a background of 0: each is about one region, or many lie in flat patches.

    A few classes have many regions each, and shades of grey lie along edges.
    """
    from scipy import ndimage

    levels = np.unique(picture)
    if len(levels) < 4 or levels[0] != 0 or (levels % 1).any() or np.mean(picture == 0) < 0.2:
        return False
    middling = np.abs(picture[:, 1:] - levels[-1] / 2) < levels[-1] / 4
    if len(levels) > 6 and np.sum(middling & (np.diff(picture) == 0)) > 0.6 * middling.sum() > 0.1 * np.sum(
        picture > 0
    ):
        return True
    numbered, regions, touching = np.searchsorted(levels, picture), 0, np.ones((3, 3))
    for number, box in enumerate(ndimage.find_objects(numbered), 1):
        regions += ndimage.label(numbered[box] == number, touching)[1]
        if regions > 2 * len(levels):
            return False
    return regions == len(levels) - 1 or 2 * ndimage.label(numbered, touching)[1] > regions


def as_marks(layer: Raster) -> Raster:
    """1 where any band has a value that is not zero."""
    return layer.mapped(lambda x: (np.nan_to_num(x) != 0).any(axis=-1, keepdims=True).astype(np.float32), bands=1)


def union(parts: Sequence[Raster]) -> Raster:
    """Of rasters of 0, 1 and NaN on one grid."""
    return replace(joined(parts), fetch=lambda at: np.fmax.reduce([part.fetch(at) for part in parts]))


def _grey(raster: Raster) -> Raster:
    """The brightest band, so that grey stored as RGB and one colour on black both work."""
    if raster.bands > 1:
        colours = raster.overview(2**20).reshape(-1, raster.bands)
        colours = colours[np.isfinite(colours).all(axis=1)]
        if len(np.unique(colours[np.ptp(colours, axis=1) > colours.max(initial=0) / 2].argmax(axis=1))) > 1:
            raise InputError(f"{raster.name} marks pixels in several colours. Give it as one band of 0 and 1.")
    return raster.mapped(lambda x: x.max(axis=-1, keepdims=True), bands=1)
