"""Stratified random sampling of a map, and what the answers at those places say of all of it.

The estimates are those of Olofsson et al. (2014), "Good practices for estimating area and assessing accuracy of
land change", and of Stehman (2014), "Estimating area and map accuracy for stratified random sampling when the strata
are different from the map classes". Their normal intervals fail where a large stratum shows no change, so these come
from Beta draws. The constants were chosen on two thirds of the labelled pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

OUTSIDE = 255  # In no stratum.
SIGMA = 4.0  # Of the blur on the score, in pixels, since errors lie beside changes.
UNFLAGGED, FLAGGED = (0.7, 0.92), (0.5,)  # The quantiles of that score at which each side of the map is cut.
RATES = np.array([0.02, 0.08, 0.25, 0.5, 0.75])  # The changed share that each stratum is expected to have.
LEAST_SHARE = 0.04  # Of the places, for any stratum.
PRIOR = (0.1, 0.4)  # Counts added for and against a lower bound. Clopper and Pearson's are 0 and 1.
DRAWS = 4000


class Interval(NamedTuple):
    """With 95% confidence."""

    estimate: float | None
    low: float | None
    high: float | None


UNDEFINED = Interval(None, None, None)


def stratify(score: np.ndarray, flagged: np.ndarray, step: int) -> np.ndarray:
    """uint8 [h, w], from the score and the map at every `step`-th pixel."""
    valid, strata = ~np.isnan(score), np.full(score.shape, OUTSIDE, np.uint8)
    total, count = (ndimage.gaussian_filter(np.float32(x), SIGMA / step) for x in (np.nan_to_num(score), valid))
    for side, cuts, first in ((valid & ~flagged, UNFLAGGED, 0), (flagged, FLAGGED, len(UNFLAGGED) + 1)):
        if side.any():
            blurred = total[side] / count[side]
            strata[side] = first + np.searchsorted(np.quantile(blurred, cuts), blurred)
    return strata


def draw(strata: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Rows and columns [count at most, 2], no place twice.

    Every start of the list is a sample with Neyman's allocation, so one may stop anywhere. The order within it is
    random, and does not give the stratum away.
    """
    rng, members = np.random.default_rng(seed), [np.flatnonzero(strata == each) for each in range(len(RATES))]
    shares = np.array(list(map(len, members))) * np.sqrt(RATES * (1 - RATES))
    shares = np.maximum(shares / shares.sum(), LEAST_SHARE)
    picks = [rng.choice(each, min(count, len(each)), replace=False) for each in members]
    turns = [(np.arange(len(each)) + rng.random(len(each))) / share for each, share in zip(picks, shares, strict=True)]
    return np.transpose(np.unravel_index(np.concatenate(picks)[np.concatenate(turns).argsort()[:count]], strata.shape))


def estimate(strata: np.ndarray, flagged: np.ndarray, places: np.ndarray, changed: np.ndarray) -> dict[str, Interval]:
    """`changed_fraction`, and the `precision` and `recall` of the map `flagged` [h, w], from answers [n] at [n, 2].

    The map need not be the one that the strata were made from. Its two figures are Stehman's ratios: of the totals
    that the sample estimates, each answer standing for an equal part of its stratum. One without a denominator is
    undefined. The changed share does not depend on the map at all.
    """
    cells, at = 2 * strata.astype(np.intp) + flagged, tuple(places.T)
    sizes, asked, found = (
        np.bincount(each.ravel(), minlength=2 * len(RATES))[: 2 * len(RATES)].reshape(-1, 2)
        for each in (cells, cells[at], cells[at][changed])
    )
    weights, totals = sizes / sizes.sum(), (asked.sum(axis=1), found.sum(axis=1))
    rates = _ratio(totals[1], totals[0], changed.mean())
    area = rates @ weights.sum(axis=1)
    # A stratum that has no answer yet is split as the map splits it.
    parts = weights.sum(axis=1, keepdims=True) * _ratio(
        asked, totals[0][:, None], _ratio(sizes, sizes.sum(axis=1)[:, None])
    )
    missed, hit = (_ratio(found[:, side], asked[:, side], rates) @ parts[:, side] for side in (0, 1))
    misses, hits = (_bounds(weights[:, side], asked[:, side], found[:, side], side) for side in (0, 1))
    precisions = (_ratio(each, weights[:, 1].sum()) for each in hits)
    recalls = (_ratio(hits[i], hits[i] + misses[1 - i]) for i in (0, 1))
    return {
        "changed_fraction": _interval(area, *_bounds(weights.sum(axis=1), *totals)),
        "precision": _interval(hit / parts[:, 1].sum(), *precisions) if asked[:, 1].any() else UNDEFINED,
        "recall": _interval(hit / (hit + missed), *recalls) if changed.any() else UNDEFINED,
    }


def _bounds(weights: np.ndarray, asked: np.ndarray, found: np.ndarray, seed: int = 0) -> list[np.ndarray]:
    """Draws [DRAWS] for the lower and for the upper bound of the scene's changed share within some strata."""
    rng, shape = np.random.default_rng(seed), (DRAWS, len(weights))
    return [rng.beta(found + yes, asked - found + no, shape) @ weights for yes, no in (PRIOR, PRIOR[::-1])]


def _interval(value: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> Interval:
    bounds = value, min(value, np.quantile(lows, 0.025)), max(value, np.quantile(highs, 0.975))
    return Interval(*np.clip(bounds, 0, 1).tolist())


def _ratio(part: np.ndarray, whole: np.ndarray, otherwise: np.ndarray | float = 0.0) -> np.ndarray:
    return np.where(whole > 0, part / np.where(whole > 0, whole, 1), otherwise)
