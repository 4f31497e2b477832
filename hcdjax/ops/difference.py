"""From per-pixel distances to one difference image in [0, 1]. NaN marks no data throughout."""

import math
from typing import Any

import numpy as np


def distance_range(distances: Any, deviations: float = 3.0) -> Any:
    """Each distance's minimum, and its maximum capped at mean + `deviations`·σ: [H, W, K] → [2, K].

    Here and below NumPy stays NumPy, and compiles no shape.
    """
    xp = distances.__array_namespace__()
    rows = xp.stack([distances[..., k].ravel() for k in range(distances.shape[-1])])
    if xp is np and np.isnan(rows).all():  # NumPy would warn. The threshold reports such a fit.
        return np.full((2, len(rows)), np.nan, rows.dtype)
    cap = xp.nanmean(rows, axis=1) + deviations * xp.nanstd(rows, axis=1)
    return xp.stack([xp.nanmin(rows, axis=1), xp.fmin(xp.nanmax(rows, axis=1), cap)])


def difference_image(distances: Any, limits: Any) -> Any:
    """The mean of the distances, each mapped from its `limits` [2, K] to [0, 1]: [H, W, K] → [H, W]."""
    low, high = limits.reshape(2, *[1] * (distances.ndim - 1), -1)
    return ((distances - low) / (high - low).clip(min=1e-12)).clip(0, 1).mean(axis=-1)


def stretched(distances: Any, deviations: float = 3.0, fill: float = math.nan) -> Any:
    """The `difference_image` over the distances' own range, with `fill` for no data: [H, W, K] → [H, W]."""
    xp = distances.__array_namespace__()
    missing = xp.isnan(distances)
    difference = difference_image(xp.where(missing, 0, distances), distance_range(distances, deviations))
    return xp.where(missing.any(axis=-1), fill, difference)
