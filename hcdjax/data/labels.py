"""Reads a truth or a mask, however it is coded, as 1, 0 and NaN for unlabelled."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hcdjax.data.fill import without_value
from hcdjax.data.formats import archives, vectors
from hcdjax.data.grids import covered, joined, onto
from hcdjax.data.opening import IMAGES, SIDECARS, Opener
from hcdjax.data.raster import Grid, Raster
from hcdjax.data.screens import coded_screens, levels_of, listed, plain_screen
from hcdjax.data.shapes import Shapes
from hcdjax.data.sources import Source, places
from hcdjax.errors import InputError

REMEDY = (
    "A mask is not zero where pixels are left out. For a provider's layer, say which after a colon: "
    "SCL, QA_PIXEL, QA60, Fmask or probability."
)
logger = logging.getLogger(__name__)


def open_shapes(source: Source, role: str) -> Shapes | None:
    """The polygons of a vector file, GeoJSON mapping, geometry or GeoDataFrame. None for anything else."""
    content = getattr(source, "__geo_interface__", source)
    if isinstance(content, dict):
        return vectors.from_geojson(content, f"The {role}", getattr(source, "crs", None))
    named = places(source)
    if not named or len(named) > 1 or named[0].is_address or named[0].is_pattern:
        return None
    named[0].check()
    members = archives.members(named[0].path)
    if archives.is_container(named[0].path):  # A product's footprint and metadata are not labels.
        members = [] if any(each.suffix in IMAGES for each in members) else members
        members = [each for each in members if each.suffix in (".shp", ".gpkg", ".geojson")] or members
    files = [each for each in members if each.suffix in vectors.SUFFIXES]
    files = [each for each in files if each.suffix != ".gpkg" or vectors.layers(each)]
    return vectors.read_shapes(files, named[0].part, named[0].name) if files else None


def truth_on(target: Raster, originals: Sequence[Grid], source: Source, ignore: float | None, download: bool) -> Raster:
    """One band on the target's grid, with 1 for changed and 0 for unchanged."""
    shapes = [open_shapes(part, "truth") for part in _parts(source)]
    if not all(shapes):
        return _aligned(open_truth(source, ignore, download), target, originals)
    for each in filter(None, shapes):
        if len(each.polygons) and not any(each.located(grid).window(grid).pixels for grid in originals):
            raise InputError(_astray(each))
    truth = union([each.located(target.grid).burnt(target.grid) for each in shapes if each])
    logger.info("Truth: what lies inside the polygons is changed, the rest unchanged.")
    everywhere = f"The polygons of {truth.name} cover the whole scene, so all of it counts as changed."
    return truth.warned(everywhere) if truth.probe().mean() > 0.98 else truth


def mask_on(target: Raster, originals: Sequence[Grid], source: Source, download: bool, marks: bool = False) -> Raster:
    """One band on the target's grid, with 1 where any part of the source leaves a pixel out.

    With `marks`, it is 1 only where the source has a value that is not zero.
    """
    screens: list[Raster] = []
    layers: list[Raster] = []
    for part in _parts(source):
        if shapes := open_shapes(part, "mask"):
            burnt = _burnt(shapes, target.grid)
            screens.append(burnt if marks else plain_screen(burnt, None, "Polygons mark what is left out; see --area."))
        else:
            for bundle in Opener("mask", labels=True, download=download).bundles(part):
                layers += bundle.layers[-1:] if bundle.product else bundle.layers
    # Masks may be for more than this scene, as long as one is for it.
    for layer in [layer for layer in layers if covered(layer.grid, target.grid).pixels] or layers[: 1 - len(screens)]:
        found = [_marks(layer)] if marks else coded_screens(layer, target.grid, REMEDY)
        screens += [_aligned(each, target, originals) for each in found or [plain_screen(layer, target.grid, REMEDY)]]
    return union(screens)


def open_truth(source: Source, ignore: float | None = None, download: bool = True) -> Raster:
    """A raster as one band with 1 for changed and 0 for unchanged. The log states the rule that was applied."""
    raster = _grey(Opener("truth", labels=True, download=download).raster(source))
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
        return _as_marks(raster, levels, ignore, burnt)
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


def _as_marks(raster: Raster, levels: list[float], ignore: float | None, burnt: bool) -> Raster:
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


def _parts(source: Source) -> list[Source]:
    """Each file of a list or a pattern."""
    named = places(source)
    if named is None:
        return [source]
    return [
        [part]
        for place in named
        for part in (place.matches() if place.is_pattern else [place.written])
        if not (place.is_pattern and str(part).lower().endswith((*SIDECARS, ".shx", ".dbf", ".cpg")))
    ]


def _marks(layer: Raster) -> Raster:
    return layer.mapped(lambda x: (np.nan_to_num(x) != 0).any(axis=-1, keepdims=True).astype(np.float32), bands=1)


def _burnt(shapes: Shapes, grid: Grid) -> Raster:
    shapes = shapes.located(grid)
    burnt = shapes.burnt(grid)
    return burnt.warned(_astray(shapes)) if len(shapes.polygons) and not shapes.window(grid).pixels else burnt


def _astray(shapes: Shapes) -> str:
    return f"The polygons of {shapes.name} ({shapes}) do not overlap the scene. Check their CRS and axis order."


def union(parts: Sequence[Raster]) -> Raster:
    """Of rasters of 0, 1 and NaN on one grid."""
    return replace(joined(parts), fetch=lambda at: np.fmax.reduce([part.fetch(at) for part in parts]))


def _aligned(labels: Raster, target: Raster, originals: Sequence[Grid]) -> Raster:
    """Labels on the target's grid. Without georeferencing, they lie on the original image of their size."""
    if labels.grid.transform is None and labels.grid.window != target.grid.window:
        alike = [grid for grid in originals if grid.window == labels.grid.window]
        labels = replace(labels, grid=alike[0]) if alike else labels
    return onto(labels, target.grid, beside=target, labels=True)


def _grey(raster: Raster) -> Raster:
    """The brightest band, so that grey stored as RGB and one colour on black both work."""
    if raster.bands > 1:
        colours = raster.overview(2**20).reshape(-1, raster.bands)
        colours = colours[np.isfinite(colours).all(axis=1)]
        if len(np.unique(colours[np.ptp(colours, axis=1) > colours.max(initial=0) / 2].argmax(axis=1))) > 1:
            raise InputError(f"{raster.name} marks pixels in several colours. Give it as one band of 0 and 1.")
    return raster.mapped(lambda x: x.max(axis=-1, keepdims=True), bands=1)
