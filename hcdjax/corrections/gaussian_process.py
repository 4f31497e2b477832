"""Propagates a few answers to similar ground, by a Gaussian process whose mean is the unaided score.

NumPy, since every click brings new shapes, and no click can wait for a compiler. The constants were tuned on
simulated clicks, without the scenes that `benchmarks/scenes.py` sets aside.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from hcdjax.ops.filters import blur_radius

SIGMAS = (1.5, 4.0, 10.0)  # A place's appearance is both dates under these blurs.
REACH = blur_radius(max(SIGMAS))

# A row of rates weighs the margin, the appearance at each blur, and the distance on the ground in sides of the scene.
VARIANCES = (0.135, 0.26, 0.6)  # Of three Gaussian kernels, with these inverse widths:
RATES = (
    (0.15, 0.75, 0.4, 1.1, 0.0),  # Similar ground anywhere.
    (0.05, 0.45, 0.2, 0.45, 4.4),  # The region.
    (1.7, 0.35, 0.7, 2.7, 17.0),  # The place itself,
)
LARGEST_PLACE = 100.0  # which is no wider than so many pixels, however large the scene.
SLOPES = (0.29, 0.175, 0.05, 0.2, 0.0)  # Of a linear kernel, which moves the cut and can turn the score over.
NOISE = 0.19  # The variance that lets a mistaken answer be outvoted.
CHANGED, UNCHANGED = 0.68, -0.325  # The margins that answers ask for.
TWIN_RATES = (2.5, 3.5, 1.8, 0.2, 0.0)  # Ground this similar to an answered place is pulled
TWIN_MARGIN = 0.15  # to this margin on the answer's side, however sure the unaided score was.
DOUBT = 0.5  # The share of the process's deviation by which a margin is taken to err, for suggestions.

MOST_CENTRES = 96  # Bounds the work for each pixel, however many answers there are.
BLOCK = 16  # Rows that are blurred at once. More would multiply mostly by zeros.
CHUNK = 2048  # Pixels whose kernel values stay in cache. More, for fewer than 8 centres.


def margin(score: np.ndarray, threshold: float) -> np.ndarray:
    """Scores of 0, `threshold` and 1 become −1, 0 and 1."""
    return (score - threshold) / np.where(score > threshold, 1 - threshold, threshold or 1).astype(np.float32)


def score_of(margins: np.ndarray, threshold: float) -> np.ndarray:
    """The inverse of `margin`, clipped to [0, 1]."""
    return (threshold + margins * np.where(margins > 0, 1 - threshold, threshold).astype(np.float32)).clip(0, 1)


def local_means(image: np.ndarray, valid: np.ndarray, sigmas: Sequence[float], step: int) -> np.ndarray:
    """`filters.local_mean` at every `step`-th pixel within a halo of `REACH`: [C, H, W] → [sigmas, C, h, w]."""
    planes = np.concatenate([np.where(valid, image, 0), valid[None]], dtype=np.float32)
    means = np.empty((len(sigmas), len(image), *(-(-(side - 2 * REACH) // step) for side in valid.shape)), np.float32)
    for mean, sigma in zip(means, sigmas, strict=True):
        sums = _blurred_down(_blurred_down(planes, sigma, step).swapaxes(1, 2), sigma, step).swapaxes(1, 2)
        np.divide(sums[:-1], np.maximum(sums[-1], 1e-12), out=mean)
    return means


def _blurred_down(planes: np.ndarray, sigma: float, step: int) -> np.ndarray:
    """[C, H, W] → [C, h, W]. As products with a banded matrix, so the rows in between cost nothing."""
    radius, count = blur_radius(sigma), -(-(planes.shape[1] - 2 * REACH) // step)
    offsets = np.arange((BLOCK - 1) * step + 2 * radius + 1) - radius - step * np.arange(BLOCK)[:, None]
    taps = np.where(abs(offsets) <= radius, np.exp(-0.5 * (offsets / sigma) ** 2), 0).astype(np.float32)
    sums = np.empty((len(planes), count, planes.shape[2]), np.float32)
    for first in range(0, count, BLOCK):
        rows, top = min(BLOCK, count - first), REACH - radius + first * step
        span = (rows - 1) * step + 2 * radius + 1
        np.matmul(taps[:rows, :span], planes[:, top : top + span], out=sums[:, first : first + rows])
    return sums


class Kernel(NamedTuple):
    """On features [n, F]: the margin, the appearance at each blur, the row and the column, each about its mean."""

    rates: np.ndarray  # [3, F]
    slopes: np.ndarray  # [F]
    twin_rates: np.ndarray  # [F]

    @classmethod
    def of(cls, axes: int, side: float) -> "Kernel":
        """For an appearance of `axes` values at each blur, in a scene of `side`² pixels."""
        table = np.array([*RATES, SLOPES, TWIN_RATES]) / (1, 1, 1, 1, side)
        table[2, -1] = max(table[2, -1], 1 / LARGEST_PLACE)
        table = np.repeat(table, [1, *[axes] * len(SIGMAS), 2], axis=1).astype(np.float32)
        return cls(table[:3], table[3], table[4])

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """[n, F], [m, F] → [n, m]."""
        gaussians = _exp(_log_gaussians(a, b, self.rates))
        return np.tensordot(np.array(VARIANCES, a.dtype), gaussians, 1) + (a * self.slopes**2) @ b.T

    def diagonal(self, a: np.ndarray) -> np.ndarray:
        return sum(VARIANCES) + a**2 @ self.slopes**2


class Posterior(NamedTuple):
    """The Gaussian process given some answers."""

    kernel: Kernel
    centres: np.ndarray  # [m, F]: the answered places, or those that span them.
    changed: np.ndarray  # [m]
    weights: np.ndarray  # [m]

    def __call__(self, features: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """The margins [...] that it gives places with `features` [..., F] and these unaided ones."""
        rows, result = features.reshape(margins.size, -1), margins.flatten()
        chunk = max(CHUNK, 8 * CHUNK // max(len(self.centres), 1))
        for at in (slice(start, start + chunk) for start in range(0, len(rows), chunk)):
            shift, twin = self.effects(rows[at])
            shifted = result[at] + shift
            result[at] = shifted + twin * np.maximum(TWIN_MARGIN - np.sign(twin) * shifted, 0)
        return result.reshape(margins.shape)

    def effects(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[n, F] → [n] each: the Gaussian process's shift, `weights @ kernel(centres, features)`, and the twin's pull.

        The pull is 1 for a near duplicate of a changed place, −1 of an unchanged one, and 0 of neither or both.
        """
        logs = _log_gaussians(self.centres, features, np.vstack([self.kernel.rates, self.kernel.twin_rates]))
        yes, no = (np.exp(logs[-1, side].max(axis=0, initial=-np.inf)) for side in (self.changed, ~self.changed))
        slope = self.weights @ self.centres * self.kernel.slopes**2
        return np.array(VARIANCES, np.float32) @ (self.weights @ _exp(logs[:-1])) + features @ slope, yes - no


def condition(kernel: Kernel, features: np.ndarray, margins: np.ndarray, changed: np.ndarray) -> Posterior:
    """From boolean answers `changed` [n] at places with `features` [n, F] and unaided `margins` [n].

    The shift minimises ‖shift‖² + Σ shortfall² / NOISE. Only a margin short of what its answer asks for counts, so
    an answer that confirms the map does not weaken it.
    """
    pivots, factor = _pivoted_cholesky(kernel, features)
    signs, wanted = np.where(changed, 1, -1), np.where(changed, CHANGED, UNCHANGED) - margins

    def cost(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        shortfall = signs * np.maximum(signs * (wanted - factor @ whitened), 0)
        return whitened @ whitened + shortfall @ shortfall / NOISE, 2 * (whitened - shortfall @ factor / NOISE)

    best = np.zeros(len(pivots))
    if best.size:  # SciPy 1.14 cannot minimise over nothing.
        best = optimize.minimize(cost, best, jac=True, method="L-BFGS-B", tol=1e-12).x
    weights = linalg.solve_triangular(factor[pivots], best, trans="T", lower=True)
    return Posterior(kernel, features[pivots], changed[pivots], weights.astype(np.float32))


def most_informative(
    kernel: Kernel, features: np.ndarray, margins: np.ndarray, asked: np.ndarray, count: int
) -> list[int]:
    """Which of the places [n, F], whose margins [n] are as answers at `asked` [m, F] left them, to ask about next.

    Each in turn is the one whose answer is expected to move the most doubtful ground.
    """
    everywhere = np.concatenate([features, asked[_pivoted_cholesky(kernel, asked)[0]]])
    covariance, n = kernel(everywhere, everywhere), len(features)
    known = covariance[n:, n:] + NOISE * np.eye(len(everywhere) - n, dtype=np.float32)
    covariance = covariance[:n, :n] - covariance[:n, n:] @ np.linalg.solve(known, covariance[n:, :n])
    chosen: list[int] = []
    for _ in range(min(count, n)):
        variance = np.maximum(covariance.diagonal(), 0) + NOISE
        doubt = special.ndtr(-abs(margins) / (DOUBT * np.sqrt(variance)))
        worth = doubt * (doubt @ covariance**2) / variance
        worth[chosen] = -1
        chosen.append(best := int(worth.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best] / variance[best])
    return chosen


def _exp(logs: np.ndarray) -> np.ndarray:
    """In place. A floor keeps denormals away, which are slow."""
    return np.exp(logs.clip(-30, 0, out=logs), out=logs)


def _log_gaussians(a: np.ndarray, b: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """−½ ‖rates · (a − b)‖² for all rates and pairs, as one product: [n, F], [m, F], [P, F] → [P, n, m]."""
    squares, count = rates**2, len(rates)
    own = np.eye(count, dtype=a.dtype)[:, None].repeat(len(a), axis=1)
    left = np.dstack([squares[:, None] * a, own, squares @ a.T**2 / -2])
    right = np.vstack([b.T, squares @ b.T**2 / -2, np.ones_like(b[:, 0])])
    return (left.reshape(count * len(a), len(right)) @ right).reshape(count, len(a), len(b))


def _pivoted_cholesky(kernel: Kernel, features: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The m places that span the others best, and G [n, m] with G Gᵀ ≈ the kernel's matrix."""
    features = features.astype(np.float64)
    factor, left = np.zeros((len(features), MOST_CENTRES)), kernel.diagonal(features)
    pivots: list[int] = []
    while len(pivots) < MOST_CENTRES and left.max(initial=0) > 1e-3:
        pivot = int(left.argmax())
        column = (kernel(features, features[[pivot]])[:, 0] - factor @ factor[pivot]) / np.sqrt(left[pivot])
        factor[:, len(pivots)], left = column, left - column**2
        pivots.append(pivot)
    return pivots, factor[:, : len(pivots)]
