"""Tells tiles from bands by their footprints, and joins tiles."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from hcdjax.data import bands
from hcdjax.data.grids import blending, covered, footprint, joined, pixel_size, resampled
from hcdjax.data.raster import Grid, Raster, check_size
from hcdjax.errors import InputError
from hcdjax.runtime.window import Window

SAME_PLACE = 0.9  # The share of their footprints that the bands of one image have in common, at least.
COLLARS = (0, 255, 65535, -32768)
logger = logging.getLogger(__name__)


def by_footprint(rasters: Sequence[Raster]) -> list[list[Raster]]:
    """The bands of each tile."""
    if len(rasters) < 2 or not _are_placed([raster.grid for raster in rasters]):
        return [list(rasters)] if rasters else []
    groups: dict[Window, list[Raster]] = {}
    for raster in rasters:
        place = footprint(raster.grid, rasters[0].grid)
        near = (seen for seen in groups if seen.overlap(place).pixels >= SAME_PLACE * max(seen.pixels, place.pixels))
        groups.setdefault(next(near, place), []).append(raster)
    # Bands that were cropped differently are still bands, if one lies within the others or their names differ.
    shared = reduce(Window.overlap, groups).pixels / max(1, min(place.pixels for place in groups))
    keys = [tuple(_keys(raster)) for raster in rasters]
    if all(keys):
        are_bands = shared > 0.5 and len(set(keys)) == len(keys)
    else:
        are_bands = shared >= SAME_PLACE and any(raster.bands == 1 for raster in rasters)
    return [list(rasters)] if are_bands else list(groups.values())


def union(grids: Sequence[Grid]) -> Grid:
    """The finest grid, extended to cover all."""
    if len(grids) == 1 or not _are_placed(grids):
        return grids[0]
    lead = min(grids, key=lambda grid: round(pixel_size(grid, grids[0]), 1))
    places = [footprint(grid, lead) for grid in grids]
    top, left = min(place.top for place in places), min(place.left for place in places)
    return lead.cropped(Window(top, left, max(p.bottom for p in places) - top, max(p.right for p in places) - left))


def mosaic(tiles: Sequence[Raster]) -> Raster:
    """Where tiles overlap, the first that has data counts."""
    if len(tiles) == 1:
        return tiles[0]
    whole, grid = joined(tiles), union([tile.grid for tile in tiles])
    if not _are_placed([tile.grid for tile in tiles]):
        raise InputError(f"{whole.name} are not all georeferenced, so they cannot be joined. Give one of them.")
    check_size(whole.name, grid.height, grid.width, whole.bands)
    parts = [(covered(grid, tile.grid), _matching(tile, tiles[0])) for tile in tiles]
    parts = [(at, resampled(tile, grid.cropped(at), blending(tile.grid, grid))) for at, tile in parts if at.pixels]
    logger.info("%s: %d tiles are joined into %s.", whole.name, len(tiles), grid)

    def fetch(window: Window) -> np.ndarray:
        result = np.full((*window.shape, whole.bands), np.nan, np.float32)
        for place, tile in parts:
            if (shared := place.overlap(window)).pixels:
                values = tile.fetch(shared.shifted(-place.top, -place.left))
                target = result[shared.shifted(-window.top, -window.left).slices]
                np.copyto(target, values, where=(_worth(values) > _worth(target))[..., None])
        return result

    return replace(whole, grid=grid, fetch=fetch)


def _worth(values: np.ndarray) -> np.ndarray:
    """0 for no data, 1 for what may be a tile's untagged collar, and 2 for data."""
    collar = np.isin(values[..., 0], COLLARS) & (values == values[..., :1]).all(axis=-1)
    return np.where(np.isnan(values).any(axis=-1), 0, 2 - collar)


def _matching(tile: Raster, first: Raster) -> Raster:
    """The tile with its bands in the order of the first."""
    own, wanted = _keys(tile), _keys(first)
    named = len(set(own)) == tile.bands and len(set(wanted)) == first.bands
    units = {tile.unit, first.unit} - {""}
    if tile.bands != first.bands or (named and set(own) != set(wanted)) or len(units) > 1:
        held = [f"{x.name}: {', '.join(_keys(x)) or f'{x.bands} bands'} {x.unit}".strip() for x in (first, tile)]
        raise InputError(
            f"These cover different places, as tiles do, but differ in their bands.\n  {held[0]}\n  {held[1]}\n"
            "Give the same bands, in the same units, for each tile."
        )
    return tile.select([own.index(key) + 1 for key in wanted]) if named else tile


def _keys(raster: Raster) -> list[str]:
    return [key for name in raster.names for key in bands.keys(name)[:1]]


def _are_placed(grids: Sequence[Grid]) -> bool:
    return all(grid.transform for grid in grids) and len({bool(grid.crs) for grid in grids}) == 1
