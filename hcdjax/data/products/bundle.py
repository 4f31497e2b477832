"""The layers that cover one place, the image that is made of them, and the mosaic of several such tiles."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import reduce

import numpy as np
from rasterio.enums import Resampling

from hcdjax.data import bands
from hcdjax.data.grids import blending, covered, footprint, joined, onto, pixel_size, resampled, stack
from hcdjax.data.masks import Decide, coded_screens, misfit
from hcdjax.data.products.quality import candidates
from hcdjax.data.raster import Grid, Raster
from hcdjax.errors import InputError
from hcdjax.tiling.window import Window

SAME_PLACE = 0.9  # The share of their footprints that the bands of one image have in common, at least.
MOST_NEGATIVE = 0.05
COLLARS = (0, 255, 65535, -32768)
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Bundle:
    """Attributes:
    product: Its title, if the layers are a provider's product.
    usual: The indices of the bands that are taken unless the user chooses; by default all that show the ground.
    expected_mask: What the product should have come with.
    taken: When it was acquired, if its provider says so.
    offset_in_doubt: Whether the offset that is stated for its reflectances is known to be wrong at times.
    """

    name: str
    layers: tuple[Raster, ...]
    product: str = ""
    usual: tuple[int, ...] = ()
    expected_mask: str = ""
    warnings: tuple[str, ...] = ()
    taken: datetime | None = None
    offset_in_doubt: bool = False

    @property
    def names(self) -> list[str]:
        return [name for layer in self.layers for name in layer.band_names]

    def whole(self) -> Raster:
        return stack(self.layers)

    def image(self, role: str, wanted: Sequence[int | str], coding_of: Decide | None, within: Grid | None) -> Raster:
        """The wanted bands, or else the usual ones, and with a `coding_of`, without what quality layers rule out."""
        names = self.names
        ground = [i for i, name in enumerate(names) if not bands.is_ancillary(name)]
        if self.product and not (ground or wanted):
            raise InputError(f"{self.name} holds no spectral or backscatter band. Download the product's bands too.")
        picks = [self.index(band) for band in wanted] or list(self.usual) or ground or list(range(len(names)))
        if wanted and not self.product and len({layer.grid for layer in self.layers}) > 1:
            image = self.whole().select([i + 1 for i in picks])  # On the finest grid of all that the user lists.
        else:
            image = self.select(picks) if wanted or len(picks) < len(names) or self.product else self.whole()
        rest = [i for i in range(len(names)) if i not in picks]
        if self.product or (rest and any(names)):
            others = f"; not {self._listed(rest)} (--{role}_bands chooses)" if rest else ""
            logger.info("%s: %s %s%s.", self.name, f"{self.product} bands".strip(), self._listed(picks), others)
        layers = [self.select([i]) for i in rest if coding_of and bands.is_ancillary(names[i])]
        layers = [replace(layer, name=self.name) if self.product else layer for layer in layers]
        if coding_of:
            image = self._masked(image, layers, within, coding_of)
        if self.offset_in_doubt and (share := _negative_share(image, within)) > MOST_NEGATIVE:
            image = image.warned(
                f"{self.name}: {share:.0%} of a band's reflectances are negative, so its offset may have been applied "
                "twice. That matters to a stored model. If so, set earthsearch:boa_offset_applied to true in the item."
            )
        return (replace(image, name=self.name) if self.product else image).warned(*self.warnings)

    def _masked(self, image: Raster, layers: Sequence[Raster], within: Grid | None, coding_of: Decide) -> Raster:
        """A quality layer that cannot be applied gets a warning, unless its coding is unknown and another serves."""
        shared = set(bands.plain(re.sub("[^,]*/", "_", image.name)).split("_")) - {"mask"}
        unused, applied = [], False
        for layer in layers:
            words = bands.plain(name := layer.band_names[0]).split("_")
            own = "_".join(word for word in words if word not in shared)
            if shared & set(words) and bands.is_quality(own) and not candidates(name):
                layer = replace(layer, names=(own,))  # As scene_mask.tif beside scene.tif.
            screens = coded_screens(layer, within, "--noproduct_mask keeps them.", coding_of, in_image=True)
            image, applied = reduce(_screened, screens, image), applied or bool(screens)
            unused += [layer] * (not screens and bands.is_quality(layer.band_names[0]))
        if unused := [layer for layer in unused if not applied or candidates(layer.band_names[0])]:
            reasons = "; ".join(misfit(layer, within) for layer in unused[:3])
            return image.warned(
                f"{self.name}: a quality layer is not applied, since {reasons}. Give what is to be left out as --mask."
            )
        if self.expected_mask and not applied:
            return image.warned(f"{self.name} comes without a usable {self.expected_mask}, so nothing is masked in it.")
        return image

    def select(self, picks: Sequence[int]) -> Raster:
        """These bands, on the finest of their own grids if it is a product. No other layer is read."""
        owners = [number for number, layer in enumerate(self.layers) for _ in range(layer.bands)]
        used = sorted({owners[i] for i in picks})
        kept = [i for i, owner in enumerate(owners) if owner in used]
        stacked = stack([self.layers[number] for number in used], nearest=bool(self.product))
        return stacked.select([kept.index(i) + 1 for i in picks])

    def band(self, wanted: int | str) -> Raster:
        return self.select([self.index(wanted)])

    def index(self, band: int | str) -> int:
        """A number is the provider's own where its bands have numbers, and else counts from 1."""
        names = self.names
        numbered = self.product and any(key[1].isdigit() for name in names for key in bands.keys(name))
        if isinstance(band, str) and not band.isdigit():
            index = bands.find(names, band)
        elif numbered:
            index = bands.find(names, f"B{band}")
        else:
            index = int(band) - 1 if 1 <= int(band) <= len(names) else None
        if index is None:
            choices = self._listed(range(len(names))) if numbered or isinstance(band, str) else f"1 to {len(names)}"
            raise InputError(f"{self.name} has no band {band}. Choose from {choices}.")
        return index

    def _listed(self, picks: Sequence[int]) -> str:
        return ", ".join(self.names[i] or str(i + 1) for i in picks)


def _negative_share(image: Raster, within: Grid | None) -> float:
    """Of the band that has the most reflectances below what noise over dark water gives."""
    values = image.probe(covered(image.grid, within))
    return float(((values < -0.01).sum(axis=(0, 1)) / np.isfinite(values).sum(axis=(0, 1)).clip(1)).max())


def _screened(image: Raster, screen: Raster) -> Raster:
    comparable = image.grid.crs and screen.grid.crs
    screen = resampled(screen, image.grid, Resampling.nearest) if comparable else onto(screen, image.grid, image, True)
    return replace(
        image.warned(*screen.warnings),
        fetch=lambda at: np.where(screen.fetch(at) == 1, np.nan, image.fetch(at)),
        files=tuple(dict.fromkeys(image.files + screen.files)),
    )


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
    keys = [tuple(_band_keys(raster)) for raster in rasters]
    if all(keys):
        are_bands = shared > 0.5 and len(set(keys)) == len(keys)
    else:
        are_bands = shared >= SAME_PLACE and any(raster.bands == 1 for raster in rasters)
    return [list(rasters)] if are_bands else list(groups.values())


def same_place(a: Grid, b: Grid) -> bool:
    """Grids that are not placed may be anywhere."""
    place = footprint(b, a) if _are_placed([a, b]) else a.window
    return a.window.overlap(place).pixels >= SAME_PLACE * max(a.window.pixels, place.pixels)


def covering_grid(grids: Sequence[Grid]) -> Grid:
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
    whole, grid = joined(tiles), covering_grid([tile.grid for tile in tiles])
    if not _are_placed([tile.grid for tile in tiles]):
        raise InputError(f"{whole.name} are not all georeferenced, so they cannot be joined. Give one of them.")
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
    own, wanted = _band_keys(tile), _band_keys(first)
    named = len(set(own)) == tile.bands and len(set(wanted)) == first.bands
    units = {tile.unit, first.unit} - {""}
    if tile.bands != first.bands or (named and set(own) != set(wanted)) or len(units) > 1:
        held = [f"{x.name}: {', '.join(_band_keys(x)) or f'{x.bands} bands'} {x.unit}".strip() for x in (first, tile)]
        raise InputError(
            f"These cover different places, as tiles do, but differ in their bands.\n  {held[0]}\n  {held[1]}\n"
            "Give the same bands, in the same units, for each tile."
        )
    return tile.select([own.index(key) + 1 for key in wanted]) if named else tile


def _band_keys(raster: Raster) -> list[str]:
    return [key for name in raster.names for key in bands.keys(name)[:1]]


def _are_placed(grids: Sequence[Grid]) -> bool:
    return all(grid.transform for grid in grids) and len({bool(grid.crs) for grid in grids}) == 1
