"""What the method sees of each date, and the sample of it that is fitted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hcdjax.data.scene import DATES, Pair
from hcdjax.data.tiling import map_pair
from hcdjax.ops.filters import blur_radius, local_mean
from hcdjax.ops.regression import Array
from hcdjax.training.model import Tree

BAND_SIGMA, ROUGHNESS_SIGMA = 1.0, 2.5
REACH = blur_radius(BAND_SIGMA) + blur_radius(ROUGHNESS_SIGMA)
NEAR = 5  # How many of a place's points lie close to it. The rest are a ring around it.


class View(NamedTuple):
    """One date, on a tile [H, W] or at the points [13, n] of a sample."""

    bands: Array  # [..., C], smoothed against speckle.
    roughness: Array  # [...], the variance that the smoothing took out nearby.

    @classmethod
    def of(cls, image: Array, valid: Array) -> "View":
        bands = local_mean(image, valid, BAND_SIGMA)
        detail = ((image - bands) ** 2).mean(axis=-1, keepdims=True)
        return cls(bands, local_mean(detail, valid, ROUGHNESS_SIGMA)[..., 0])

    def points(self, which: Any) -> "View":
        return View(self.bands[which], self.roughness[which])


def draw(pair: Pair, pixels: np.ndarray, count: int, radius: float) -> dict[str, View]:
    """Each date at `count` places all over the valid `pixels`, with the points around each.

    Its shape does not depend on the scene's, so the fit costs and means the same at any size.
    """
    # The golden ratio spreads the places evenly, without lining them up in columns.
    centres = np.sort(pixels[(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * len(pixels)).astype(int)])
    ring = np.round(radius * np.exp(2j * np.pi * np.arange(8) / 8))
    offsets = np.concatenate([[0, 2 + 2j, 2 - 2j, -2 + 2j, -2 - 2j], ring])[:, None]
    height, width = pair.valid.shape
    rows, cols = np.divmod(centres, width)
    around = (rows + offsets.imag).clip(0, height - 1) * width + (cols + offsets.real).clip(0, width - 1)
    points = np.where(pair.valid.ravel()[around.astype(int)], around.astype(int), centres)
    maps = map_pair(_views, (), pair, halo=REACH, label="sample")
    picked = {date: maps[date].reshape(height * width, -1)[points] for date in DATES}
    return {date: View(values[..., :-1].copy(), values[..., -1].copy()) for date, values in picked.items()}


def _views(_: Any, pair: Pair) -> Tree:
    return {date: jnp.dstack(View.of(getattr(pair, date), pair.valid)) for date in DATES}
