"""Makes the two images of a scene: chooses their bands, finds what is no data, and tells their units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import ClassVar, NamedTuple

import numpy as np

from hcdjax.data import bands
from hcdjax.data.grids import common_grid, covered, placed
from hcdjax.data.masks import levels_of
from hcdjax.data.nodata import without_blurred_collar, without_border, without_outliers, without_value, without_zeros
from hcdjax.data.products.bundle import Bundle, covering_grid, mosaic
from hcdjax.data.raster import Grid, Raster, check_size
from hcdjax.data.reading.labels import area_outside, open_area
from hcdjax.data.reading.opening import Opener
from hcdjax.data.reading.sources import Source, places
from hcdjax.data.scene import READING
from hcdjax.data.units import with_unit
from hcdjax.errors import printable
from hcdjax.pair import far_origins
from hcdjax.scaling import is_picture
from hcdjax.tiling.window import Window

FEW_CLASSES = 12
MARGIN = 3  # Pixels around an area that resampling may need.


class Request(NamedTuple):
    role: str
    source: Source
    bands: Sequence[int | str]

    @property
    def title(self) -> str:
        """A word for the run's name."""
        named = places(self.source)
        if not named:
            return "array"
        path = named[0].matches()[0] if named[0].is_pattern else named[0].absolute._replace(part=None, date=None).name
        return printable(PurePath(path).stem[:40])


class Images(NamedTuple):
    before: Raster
    after: Raster
    originals: list[Grid]  # Their own grids, uncropped.
    beyond: Raster | None  # 1 outside the area.


@dataclass(frozen=True)
class ImageReader:
    """The fields are the arguments of `open_scene`."""

    version: ClassVar[int] = READING
    opener: ClassVar[type[Opener]] = Opener

    area: Source | None
    nodata: float | None
    product_mask: bool
    download: bool

    def open(self, requests: Sequence[Request]) -> Images:
        """Both on their common grid."""

        def joined(request: Request, tiles: list[Bundle]) -> Raster:
            tiles = [tile for tile in tiles if covered(tile.layers[0].grid, within).pixels] or tiles
            images, other = [self.image(request, tile, within) for tile in tiles], grids[request.role == "before"]
            return mosaic(_without_empty_bands(images, within or other))

        value = None if self.nodata is None or math.isnan(self.nodata) else self.nodata
        tags = [self.nodata if value is None else None] * 2
        found = list(map(self.bundles, requests, tags))
        grids = [covering_grid([tile.layers[0].grid for tile in tiles]) for tiles in found]
        shapes, within = (None, None) if self.area is None else open_area(self.area, grids, self.download)
        for tiles, grid in zip(found, grids, strict=True):
            check_size(tiles[0].name, covered(grid, within))
        pair = list(placed(*map(joined, requests, found)))
        if value is not None:
            probes = [each.probe(covered(each.grid, within)) for each in pair]
            for i in (i for i in (0, 1) if _tag_is_overruled(probes[i], probes[1 - i], value)):
                pair[i], tags[i] = joined(requests[i], self.bundles(requests[i], value)), value
            pair = list(placed(*pair))
        originals = [each.grid for each in pair]
        if shapes and not all(covered(grid, within).pixels for grid in originals):
            raise area_outside(shapes, min(originals, key=lambda grid: covered(grid, within).pixels))
        for i, window in enumerate(covered(grid, within).grown(MARGIN).overlap(grid.window) for grid in originals):
            pair[i] = pair[i].cropped(window).loaded()
            if origins := self.origins(pair[i]):
                precise = joined(requests[i], self.bundles(requests[i], tags[i], origins))
                pair[i] = _with_kept_differences(pair[i], precise.cropped(window), origins)
        before, after = common_grid(*(self.cleaned(requests[i], pair[i], pair[1 - i].grid) for i in (0, 1)))
        if not shapes:
            return Images(before.loaded(), after.loaded(), originals, None)
        if not (window := shapes.window(before.grid)).pixels:
            raise area_outside(shapes, before.grid)
        before, after = (each.cropped(window).loaded() for each in (before, after))
        return Images(before, after, originals, shapes.burnt(before.grid).mapped(lambda inside: 1 - inside))

    def bundles(self, request: Request, tag: float | None, origins: Sequence[float] = ()) -> list[Bundle]:
        """Its tiles. A `tag` replaces the files' own no-data value."""
        opener = self.opener(request.role, tag, download=self.download, choice=request.bands, stored_fill=self.nodata)
        return replace(opener, origins=origins).bundles(request.source)

    def origins(self, image: Raster) -> list[float]:
        """By a few rows, since most images have none."""
        height, width = image.grid.window.shape
        rows = np.vstack([image.read(Window(height * i // 4, 0, 1, width)) for i in (1, 2, 3)])
        return far_origins(image.probe()) if far_origins(rows) else []

    def image(self, request: Request, tile: Bundle, within: Grid | None) -> Raster:
        return tile.image(request.role, request.bands, self.opener().coding if self.product_mask else None, within)

    def without_collar(self, image: Raster) -> Raster:
        return without_blurred_collar(image) if image.lossy else image

    def cleaned(self, request: Request, image: Raster, other: Grid) -> Raster:
        """Without fills, and unless the user chose the bands, without unnamed angles and classes."""
        window, nodata = covered(image.grid, other), self.nodata  # What misses the other image is not probed.
        if not window.pixels:
            return image
        probe = image.probe(window)
        if not request.bands and (chosen := _without_ancillary(image, probe)) is not image:
            image, probe = chosen, chosen.probe(window)
        if nodata is not None and math.isnan(nodata):
            return with_unit(image, probe)
        cleaned = self.without_collar(image)
        if cleaned is image and not (probe == np.float32(nodata)).any():
            cleaned = without_border(image)
        if nodata is not None:
            cleaned = without_value(cleaned, nodata, every_band=is_picture(probe))
        cleaned, probe = without_outliers(cleaned, probe if cleaned is image else cleaned.probe(window))
        return without_zeros(with_unit(cleaned, probe), probe)


def _with_kept_differences(rounded: Raster, precise: Raster, origins: Sequence[float]) -> Raster:
    """The image as it counts from the origins, if that tells more of its values apart."""
    if precise.shape != rounded.shape or len(levels_of(precise.probe())) <= len(levels_of(rounded.probe())):
        return rounded
    subtracted = ", ".join(f"{origin:.15g}" for origin in dict.fromkeys(origins))
    notice = f"{rounded.name} lies far from zero, so {subtracted} is subtracted. A stored model needs the same offset."
    return replace(precise, grid=rounded.grid).warned(notice).loaded()


def _tag_is_overruled(probe: np.ndarray, other: np.ndarray, nodata: float) -> bool:
    """Whether the user's value is meant to replace this image's tag, and not to stand in for the other's."""
    holds, other_holds = ((values == np.float32(nodata)).any() for values in (probe, other))
    return bool(holds and np.isnan(probe).any() and not (other_holds and not np.isnan(other).any()))


def _without_empty_bands(tiles: list[Raster], within: Grid) -> list[Raster]:
    """Those that have no data in any tile. The others keep their numbers as names, by which a model finds them."""
    first = tiles[0]
    if first.bands == 1 or any(tile.bands != first.bands for tile in tiles):
        return tiles
    empty = np.ones(first.bands, bool)
    windows = [(tile, at) for tile in tiles if (at := covered(tile.grid, within)).pixels]
    rows = [(tile, Window(at.top + at.height // 2, at.left, 1, at.width)) for tile, at in windows]  # They mostly tell.
    for tile, window in (*rows, *windows):
        empty &= np.isnan(tile.probe(window)).all(axis=(0, 1))
        if not empty.any():
            return tiles
    if empty.all():
        return tiles
    names = tuple(name or f"band {i}" for i, name in enumerate(first.band_names, 1))
    shown = [name for name, gone in zip(names, empty, strict=True) if gone]
    notice = f"{first.name} has no data at all in {', '.join(shown[:8])}{', …' * (len(shown) > 8)}. The rest is used."
    kept = (np.flatnonzero(~empty) + 1).tolist()
    return [replace(x, names=x.names if any(x.names) else names).select(kept).warned(notice) for x in tiles]


def _without_ancillary(image: Raster, probe: np.ndarray) -> Raster:
    rows, cols = np.nonzero(np.isfinite(probe).all(axis=-1) & probe.any(axis=-1))
    rows, cols = (each[:: len(each) // 2**14 | 1] for each in (rows, cols))
    if image.bands == 1 or len(rows) < 1000 or is_picture(probe):
        return image
    columns = probe[rows, cols].T.astype(float)
    counts = [len(np.unique(column)) for column in columns]
    plane = np.stack([rows, cols, np.ones_like(rows)], axis=1).astype(float)
    doubts = {}
    for band, (name, column) in enumerate(zip(image.band_names, columns, strict=True), 1):
        if bands.keys(name) or counts[band - 1] == 1:
            continue
        if (
            10 < column.min() < column.max() < 70
            and np.linalg.lstsq(plane, column)[1].sum() < 0.02 * len(rows) * column.var()
        ):
            doubts[band] = "an incidence angle"
        elif counts[band - 1] <= FEW_CLASSES and max(counts) > 100 and (column % 1 == 0).all():
            doubts[band] = "a map of classes"
    if not doubts or len(doubts) == image.bands:
        return image
    warnings = [
        f"{image.name}: band {band} looks like {what}, and is not used. Choose the bands to keep it."
        for band, what in doubts.items()
    ]
    kept = image.select([band for band in range(1, image.bands + 1) if band not in doubts])
    return kept.warned(*warnings)
