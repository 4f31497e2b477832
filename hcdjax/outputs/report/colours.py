"""Gives any window of an image the colours that the picture of the whole has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from hcdjax.data.bands import true_colour
from hcdjax.data.raster import Raster

KNOTS = 256


class Colouring(NamedTuple):
    bands: Sequence[int]  # Those shown as red, green and blue.
    values: np.ndarray  # [3, KNOTS]
    colours: np.ndarray  # [3, KNOTS], what the values become.

    @classmethod
    def like(cls, raster: Raster, picture: Image.Image) -> "Colouring":
        """From a small raster, and what `pictures.draw` made of it."""
        bands = true_colour(raster.names, raster.name) or ((0, 1, 2) if raster.bands >= 3 else (0, 0, 0))
        drawn = np.asarray(picture).reshape(-1, 4)
        shown = np.flatnonzero(drawn[:, 3])
        shown = shown[:: len(shown) // 2**16 + 1] if len(shown) else np.zeros(1, int)
        values = raster.read().reshape(len(drawn), -1)[shown][:, list(bands)]
        knots = np.linspace(0, len(shown) - 1, KNOTS).astype(int)
        return cls(bands, *(np.sort(each.T)[:, knots] for each in (np.nan_to_num(values), drawn[shown, :3])))

    @classmethod
    def stretched(cls, raster: Raster, bands: Sequence[int]) -> "Colouring":
        """Each of three bands from its 2nd to its 98th percentile, and brighter where that is dark."""
        values = raster.read()[..., list(bands)].reshape(-1, 3)
        low, middle, high = knots = np.nanpercentile(values[:: len(values) // 2**16 + 1], (2, 50, 98), axis=0)
        grey = np.maximum((middle - low) / np.maximum(high - low, 1e-30), 0.35)  # Radar would be nearly black.
        return cls(bands, knots.T, 255 * np.transpose([0 * grey, grey, 0 * grey + 1]))

    def __call__(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """[h, w, C], [h, w] → uint8 [h, w, RGBA]."""
        channels = [np.interp(image[..., band], *table) for band, *table in zip(*self, strict=True)]
        return np.dstack([*channels, 255 * valid]).astype(np.uint8)
