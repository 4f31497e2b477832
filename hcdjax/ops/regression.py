"""Weighted regression in closed form. Samples are rows [n, C]; what is fitted applies to any [..., C].

Fitting is in NumPy, since a sample of some thousand rows takes far less time to fit than to compile. Applying works
on NumPy and JAX arrays alike.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

Array = Any  # Of NumPy or of JAX.


class Regression(NamedTuple):
    """A linear function of the inputs and of fixed, random tanh units."""

    directions: Array  # [C, D]
    offsets: Array  # [D]
    slopes: Array = None  # [D + C, K]
    intercept: Array = None  # [K]

    @classmethod
    def draw(cls, rng: np.random.Generator, inputs: np.ndarray, units: int) -> "Regression":
        """Unfitted. Each unit has a random direction and is centred on a sample, so all bend where data is."""
        directions = rng.standard_normal((inputs.shape[1], units), np.float32) * 1.5 / inputs.shape[1] ** 0.5
        return cls(directions, -(rng.choice(inputs, units) * directions.T).sum(axis=1))

    def basis(self, inputs: np.ndarray) -> np.ndarray:
        """[..., C] → [..., D + C], which many fits can share."""
        return np.concatenate([self._units(inputs), inputs], axis=-1)

    def fit(self, basis: np.ndarray, targets: np.ndarray, weights: np.ndarray, ridge: float) -> "Regression":
        """Minimises the weighted mean of ‖target − prediction‖², plus ridge · ‖slopes‖²."""
        share = np.float32(weights / weights.sum())
        centre, mean, root = share @ basis, share @ targets, np.sqrt(share)[:, None]
        weighted = (basis - centre) * root
        gram = weighted.T @ weighted + ridge * np.eye(basis.shape[1])
        slopes = np.linalg.solve(gram, weighted.T @ ((targets - mean) * root)).astype(np.float32)
        return self._replace(slopes=slopes, intercept=mean - centre @ slopes)

    def on_basis(self, basis: np.ndarray) -> np.ndarray:
        return basis @ self.slopes + self.intercept

    def __call__(self, inputs: Array) -> Array:
        units = len(self.offsets)
        return _dot(self._units(inputs), self.slopes[:units]) + _dot(inputs, self.slopes[units:]) + self.intercept

    def _units(self, inputs: Array) -> Array:
        """Scaled so that more units make a fit depend less on their draw, and not more supple."""
        units = _dot(inputs, self.directions)
        units += self.offsets
        units = inputs.__array_namespace__().tanh(units)
        units *= (48 / len(self.offsets)) ** 0.5
        return units


class Spread(NamedTuple):
    """A weighted mean and covariance, by which a point is near or far."""

    mean: Array  # [C]
    whitening: Array  # [C, C]

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, floor: float) -> "Spread":
        """Every direction's variance is raised by floor², and by a tenth of the mean variance."""
        share = weights / weights.sum(dtype=float)
        mean = share @ points
        covariance = (points - mean).T * share @ (points - mean)
        covariance += (floor**2 + 0.1 * np.diag(covariance).mean() + 1e-8) * np.eye(len(mean))
        return cls(mean.astype(np.float32), np.linalg.inv(np.linalg.cholesky(covariance)).T.astype(np.float32))

    @property
    def log_volume(self) -> Array:
        """½ log det Σ."""
        return -self.whitening.__array_namespace__().log(self.whitening.diagonal()).sum()

    def squared_distance(self, points: Array) -> Array:
        """Mahalanobis's, divided by the dimension: [..., C] → [...]."""
        return band_mean(_dot(points - self.mean, self.whitening) ** 2)


def band_mean(values: Array) -> Array:
    """[..., C] → [...]. NumPy is slow to reduce a short last axis."""
    return np.einsum("...c->...", values) / values.shape[-1] if isinstance(values, np.ndarray) else values.mean(axis=-1)


def _dot(a: Array, b: Array) -> Array:
    if isinstance(a, np.ndarray):  # NumPy's `@` is slow on a single band.
        return np.dot(a.reshape(-1, len(b)), b).reshape(*a.shape[:-1], -1)
    return jax.numpy.matmul(a, b, precision="highest")
