"""From per-pixel distances to one difference image in [0, 1]. NaN marks no data throughout."""

from typing import Any


def distance_range(distances: Any, deviations: float = 3.0) -> Any:
    """Each distance's minimum, and its maximum capped at mean + `deviations`·σ: [H, W, K] → [2, K].

    Here and below NumPy stays NumPy, and compiles no shape.
    """
    xp = distances.__array_namespace__()
    rows = xp.stack([distances[..., k].ravel() for k in range(distances.shape[-1])])
    cap = xp.nanmean(rows, axis=1) + deviations * xp.nanstd(rows, axis=1)
    return xp.stack([xp.nanmin(rows, axis=1), xp.fmin(xp.nanmax(rows, axis=1), cap)])


def difference_image(distances: Any, limits: Any) -> Any:
    """The mean of the distances, each mapped from its `limits` [2, K] to [0, 1]: [H, W, K] → [H, W]."""
    low, high = limits
    return ((distances - low) / (high - low).clip(min=1e-12)).clip(0, 1).mean(axis=-1)
