"""The affinity prior over several scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from hcdjax.errors import InputError
from hcdjax.ops.affinity import affinity_prior
from hcdjax.ops.filters import shrink
from hcdjax.pair import Pair
from hcdjax.tiling.pairs import map_pair


class MultiscalePrior:
    """The mean of the prior over `settings.scales`, pairs of a shrink factor and a window, on one tile."""

    def __init__(self, settings: ConfigDict) -> None:
        self.scales, self.stride, self.frobenius = settings.scales, settings.stride, settings.frobenius
        self.neighbour_share = settings.neighbour_share
        if not self.scales or any(np.shape(scale) != (2,) or scale[1] < self.stride for scale in self.scales):
            raise InputError(
                f"prior.scales must be pairs (shrink factor, window) with no window under prior.stride, "
                f"{self.stride}, not {self.scales}."
            )
        self.alignment = self.stride * int(np.lcm.reduce([factor for factor, _ in self.scales]))
        self.halo = max(self._reach(*scale) for scale in self.scales)

    def __call__(self, pair: Pair) -> jax.Array:
        return jnp.stack([self._one_scale(pair, *scale) for scale in self.scales]).mean(axis=0)

    def _reach(self, factor: int, window: int) -> int:
        reach = window if factor == 1 else factor * (window + 1)
        return -(-reach // self.alignment) * self.alignment

    def _one_scale(self, pair: Pair, factor: int, window: int) -> jax.Array:
        spare = self.halo - self._reach(factor, window)  # Halo that only a coarser scale needs.
        before, after, valid = (x[spare : x.shape[0] - spare, spare : x.shape[1] - spare] for x in pair)
        (x, mask), (y, _) = shrink(before, valid, factor), shrink(after, valid, factor)
        alpha = affinity_prior(x, y, window, self.stride, mask, self.frobenius, self.neighbour_share)
        size = (factor * mask.shape[0], factor * mask.shape[1])
        total, count = (jax.image.resize(jnp.where(mask, a, 0.0), size, "linear") for a in (alpha, np.float32(1)))
        return jnp.pad((total / count)[: valid.shape[0], : valid.shape[1]], spare)


def scene_prior(pair: Pair, settings: ConfigDict) -> np.ndarray:
    """α [H, W] of a whole scaled pair, computed in tiles. It is 0 where there is no data."""
    prior = MultiscalePrior(settings)

    def measure(_: Any, tile: Pair) -> dict[str, jax.Array]:
        return {"prior": prior(tile)}

    return np.nan_to_num(map_pair(measure, (), pair, halo=prior.halo, stride=prior.alignment, label="prior")["prior"])
