"""Opens a user's truth, masks and area, and puts them on the images' grid."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from os.path import exists, isfile
from pathlib import Path

import numpy as np
import shapely
from scipy import sparse

from hcdjax.data.bands import is_quality
from hcdjax.data.formats import archives, tables, vectors
from hcdjax.data.grids import covered, onto
from hcdjax.data.masks import as_marks, coded_screens, levels_of, misfit, plain_screen, union
from hcdjax.data.products.quality import candidates
from hcdjax.data.raster import WGS84, Grid, Raster
from hcdjax.data.reading.folders import IMAGES, SIDECARS, is_named, is_zarr
from hcdjax.data.reading.opening import Opener
from hcdjax.data.reading.points import FIELD, TABLES, pixel_of, read_labels
from hcdjax.data.reading.sources import Source, places
from hcdjax.data.shapes import Shapes
from hcdjax.data.truth import as_truth, with_classes
from hcdjax.errors import InputError

MASK_REMEDY = (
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
    if is_zarr(named[0].path):
        return None
    members = archives.members(named[0].path)
    if archives.is_container(named[0].path):  # A product's footprint and metadata are not labels.
        within = [each for each in members if named[0].part and each.suffix in vectors.SUFFIXES]
        if chosen := [each for each in within if is_named(each, named[0])]:
            return vectors.read_shapes(chosen, None, named[0].name)
        members = [] if any(each.suffix in IMAGES for each in members) else members
        members = [each for each in members if each.suffix in (".shp", ".gpkg", ".geojson")] or members
    files = [each for each in members if each.suffix in vectors.SUFFIXES]
    files = [each for each in files if each.suffix != ".gpkg" or vectors.layers(each)]
    return vectors.read_shapes(files, named[0].part, named[0].name) if files else None


def truth_on(
    target: Raster,
    originals: Sequence[Grid],
    source: Source,
    ignore: float | None,
    download: bool,
    kind: type[Opener] = Opener,
    changed: Sequence[float | str] = (),
) -> Raster:
    """One band on the target's grid, with 1 for changed and 0 for unchanged."""
    surveyed = _surveyed(source, target.grid)
    shapes = [] if surveyed else [open_shapes(part, "truth") for part in _parts(source)]
    if not all(shapes):
        labels = kind("truth", labels=True, download=download).raster(source)
        truth = with_classes(labels, changed, ignore) if changed else as_truth(labels, ignore)
        return aligned_labels(truth, target, originals)
    if changed:
        raise InputError(
            "--truth_changed is for a raster. Leave it out, and give only the polygons or points that count."
        )
    if surveyed:
        return surveyed
    for each in filter(None, shapes):
        if len(each.polygons) and not any(each.located(grid).window(grid).pixels for grid in originals):
            raise InputError(_astray(each))
    truth = union([each.located(target.grid).burnt(target.grid) for each in shapes if each])
    logger.info("Truth: what lies inside the polygons is changed, the rest unchanged.")
    everywhere = f"The polygons of {truth.name} cover the whole scene, so all of it counts as changed."
    return truth.warned(everywhere) if truth.probe().mean() > 0.98 else truth


def _surveyed(source: Source, grid: Grid) -> Raster | None:
    """For a table, or a file of points alone, with a field `changed`: their answers, and no label anywhere else."""
    named = places(source)
    if not named or len(named) > 1 or not _holds_points(path := Path(named[0].path), named[0].part):
        return None
    answers: dict[tuple[int, int], bool] = {}
    for place, answer, name, _ in read_labels(f"{path}:{named[0].part}" if named[0].part else path, grid, "point"):
        if shapely.get_dimensions(place):
            raise InputError(f"{name} is a polygon. Give points alone, or the polygons as GeoJSON or a GeoPackage.")
        if (
            isinstance(answer, bool)
            and (pixel := pixel_of(place, grid))
            and answers.setdefault(pixel, answer) != answer
        ):
            raise InputError(f"{name} contradicts another in its pixel. Remove one of them.")
    if not answers:
        raise InputError(f"No point of {path} with an answer lies in the scene ({grid}). Check its CRS.")
    logger.info("Truth: only the %d pixels with a point count.", len(answers))
    labels = sparse.csr_array((np.add([*answers.values()], 1), tuple(np.transpose([*answers]))), grid.window.shape)
    values = np.array([[np.nan], [0], [1]], np.float32)
    return Raster(str(path), grid, 1, lambda at: values[labels[at.slices].toarray()], (path,))


def _holds_points(path: Path, layer: str | None) -> bool:
    with suppress(InputError):  # It may hold a raster. If it is damaged, the readers of those and of polygons say so.
        if isfile(path) and path.suffix.lower() in TABLES:
            return bool(tables.read_table(path, FIELD))
        if isfile(path) and path.suffix.lower() in vectors.SUFFIXES:
            layers = [each for each in vectors.read_layers(path) if layer in (None, "", each.name)]
            return {x for each in layers for x in shapely.get_dimensions(each.geometries)} - {-1} == {0}
    return False


def mask_on(
    target: Raster,
    originals: Sequence[Grid],
    source: Source,
    download: bool,
    marks: bool = False,
    kind: type[Opener] = Opener,
) -> Raster:
    """One band on the target's grid, with 1 where any part of the source leaves a pixel out.

    With `marks`, it is 1 only where the source has a value that is not zero.
    """
    screens: list[Raster] = []
    layers: list[Raster] = []
    opener = kind("mask", labels=True, download=download)
    for part in _parts(source):
        if shapes := open_shapes(part, "mask"):
            burnt = _burnt(shapes, target.grid)
            screens.append(burnt if marks else plain_screen(burnt, None, "Polygons mark what is left out; see --area."))
        else:
            for bundle in opener.bundles(part):
                own = [x for x in bundle.layers if not bundle.product or any(map(is_quality, x.band_names))]
                if not own:
                    raise InputError(f"{bundle.name} is a product without a quality layer. {MASK_REMEDY}")
                layers += own
    # Masks may be for more than this scene, as long as one is for it.
    for layer in [layer for layer in layers if covered(layer.grid, target.grid).pixels] or layers[: 1 - len(screens)]:
        found = [as_marks(layer)] if marks else coded_screens(layer, target.grid, MASK_REMEDY, opener.coding)
        screens += [aligned_labels(each, target, originals) for each in found or [_as_plain(layer, target.grid)]]
    return union(screens)


def _as_plain(layer: Raster, within: Grid) -> Raster:
    """With a warning if it is named as a quality layer, and is no map of 0 and 1 that was made from one."""
    screen = plain_screen(layer, within, MASK_REMEDY)
    named = layer.bands == 1 and candidates(layer.band_names[0])
    if named and np.setdiff1d(levels_of(layer.probe(covered(layer.grid, within))), (0, 1, 255)).size:
        return screen.warned(f"{layer.name} leaves out what is not zero, since {misfit(layer, within)}.")
    return screen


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


def _burnt(shapes: Shapes, grid: Grid) -> Raster:
    shapes = shapes.located(grid)
    burnt = shapes.burnt(grid)
    return burnt.warned(_astray(shapes)) if len(shapes.polygons) and not shapes.window(grid).pixels else burnt


def _astray(shapes: Shapes) -> str:
    return f"The polygons of {shapes.name} ({shapes}) do not overlap the scene. Check their CRS and axis order."


def aligned_labels(labels: Raster, target: Raster, originals: Sequence[Grid]) -> Raster:
    """Labels on the target's grid. Without georeferencing, they lie on the original image of their size."""
    if labels.grid.transform is None and labels.grid.window != target.grid.window:
        alike = [grid for grid in originals if grid.window == labels.grid.window]
        labels = replace(labels, grid=alike[0]) if alike else labels
    return onto(labels, target.grid, beside=target, labels=True)


def open_area(area: Source, grids: Sequence[Grid], download: bool) -> tuple[Shapes, Grid]:
    """Its polygons, and the part of one of the images' grids that they reach."""
    shapes = _area_shapes(area, download)
    placed = [grid for grid in grids if grid.transform]
    if not placed:
        raise InputError("--area needs georeferenced images. Crop these instead, or give a --mask.")
    for grid in sorted(placed, key=lambda grid: not grid.crs):
        if (window := (located := shapes.located(grid)).window(grid)).pixels:
            return located, grid.cropped(window)
    raise area_outside(shapes, placed[0])


def area_outside(shapes: Shapes, grid: Grid) -> InputError:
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


def _area_shapes(area: Source, download: bool) -> Shapes:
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
