"""The layers that cover one place, and the image that is made of them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from rasterio.enums import Resampling

from hcdjax.data import bands
from hcdjax.data.grids import onto, resampled, stack
from hcdjax.data.raster import Grid, Raster
from hcdjax.data.screens import coded_screens
from hcdjax.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Bundle:
    """Attributes:
    product: Its title, if the layers are a provider's product.
    usual: The indices of the bands that are taken unless the user chooses; by default all that show the ground.
    expected_mask: What the product should have come with.
    """

    name: str
    layers: tuple[Raster, ...]
    product: str = ""
    usual: tuple[int, ...] = ()
    expected_mask: str = ""

    @property
    def names(self) -> list[str]:
        return [name for layer in self.layers for name in layer.band_names]

    def whole(self) -> Raster:
        return stack(self.layers)

    def image(self, role: str, wanted: Sequence[int | str], masked: bool, within: Grid | None, literal: bool) -> Raster:
        """The wanted bands, or else the usual ones, without what its quality layers rule out if it is `masked`."""
        names = self.names
        if literal and not self.product:
            return self.whole().select([self._index(band) + 1 for band in wanted]) if wanted else self.whole()
        ground = [i for i, name in enumerate(names) if not bands.is_ancillary(name)]
        if self.product and not (ground or wanted):
            raise InputError(f"{self.name} holds no spectral or backscatter band. Download the product's bands too.")
        picks = [self._index(band) for band in wanted] or list(self.usual) or ground or list(range(len(names)))
        if wanted and not self.product and len({layer.grid for layer in self.layers}) > 1:
            image = self.whole().select([i + 1 for i in picks])  # On the finest grid of all that the user lists.
        else:
            image = self.select(picks) if wanted or len(picks) < len(names) or self.product else self.whole()
        rest = [i for i in range(len(names)) if i not in picks]
        if self.product or (rest and any(names)):
            others = f"; not {self._listed(rest)} (--{role}_bands chooses)" if rest else ""
            logger.info("%s: %s %s%s.", self.name, f"{self.product} bands".strip(), self._listed(picks), others)
        remedy = "--noproduct_mask keeps them."
        layers = [self.select([i]) for i in rest if masked and bands.is_ancillary(names[i])]
        layers = [replace(layer, name=self.name) if self.product else layer for layer in layers]
        screens = [screen for layer in layers for screen in coded_screens(layer, within, remedy)]
        for screen in screens:
            image = _screened(image, screen)
        if masked and self.expected_mask and not screens:
            image = image.warned(
                f"{self.name} comes without a usable {self.expected_mask}, so nothing is masked in it."
            )
        if self.product:
            return replace(image, name=self.name)
        return replace(image, interpreted=True) if screens or (rest and not wanted) else image

    def select(self, picks: Sequence[int]) -> Raster:
        """These bands, on the finest of their own grids if it is a product. No other layer is read."""
        owners = [number for number, layer in enumerate(self.layers) for _ in range(layer.bands)]
        used = sorted({owners[i] for i in picks})
        kept = [i for i, owner in enumerate(owners) if owner in used]
        stacked = stack([self.layers[number] for number in used], nearest=bool(self.product))
        return stacked.select([kept.index(i) + 1 for i in picks])

    def band(self, wanted: int | str) -> Raster:
        return self.select([self._index(wanted)])

    def _index(self, band: int | str) -> int:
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


def _screened(image: Raster, screen: Raster) -> Raster:
    comparable = image.grid.crs and screen.grid.crs
    screen = resampled(screen, image.grid, Resampling.nearest) if comparable else onto(screen, image.grid, image, True)
    return replace(
        image.warned(*screen.warnings),
        fetch=lambda at: np.where(screen.fetch(at) == 1, np.nan, image.fetch(at)),
        files=tuple(dict.fromkeys(image.files + screen.files)),
    )
