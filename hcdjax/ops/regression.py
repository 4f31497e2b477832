"""Weighted regression in closed form. Samples are rows [n, C]; what is fitted applies to any [..., C]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve, solve_triangular


class Regression(NamedTuple):
    """A linear function of the inputs and of fixed, random tanh units."""

    directions: Array  # [C, D]
    offsets: Array  # [D]
    slopes: Array  # [D + C, K]
    intercept: Array  # [K]

    @classmethod
    def draw(cls, key: Array, inputs: Array, weights: Array, units: int) -> "Regression":
        """Unfitted. Each unit has a random direction and is centred on a sample, so all bend where data is."""
        direction_key, centre_key = jax.random.split(key)
        directions = jax.random.normal(direction_key, (inputs.shape[1], units)) * 1.5 / inputs.shape[1] ** 0.5
        centres = jax.random.choice(centre_key, inputs, (units,), p=weights / weights.sum())
        return cls(directions, -(centres * directions.T).sum(axis=1), jnp.zeros(()), jnp.zeros(()))

    def fit(self, inputs: Array, targets: Array, weights: Array, ridge: float | Array) -> "Regression":
        """Minimises the weighted mean of ‖target − prediction‖², plus ridge · ‖slopes‖²."""
        share, basis = weights / weights.sum(), jnp.concatenate([self._units(inputs), inputs], axis=-1)
        centre, mean = _dot(share, basis), _dot(share, targets)
        weighted = (basis - centre).T * share
        gram = _dot(weighted, basis - centre) + ridge * jnp.eye(basis.shape[1])
        slopes = solve(gram, _dot(weighted, targets - mean), assume_a="pos")
        return self._replace(slopes=slopes, intercept=mean - _dot(centre, slopes))

    def __call__(self, inputs: Array) -> Array:
        units = len(self.offsets)
        return _dot(self._units(inputs), self.slopes[:units]) + _dot(inputs, self.slopes[units:]) + self.intercept

    def _units(self, inputs: Array) -> Array:
        """Scaled so that more units make a fit depend less on their draw, and not more supple."""
        return jnp.tanh(_dot(inputs, self.directions) + self.offsets) * (48 / len(self.offsets)) ** 0.5


class Spread(NamedTuple):
    """A weighted mean and covariance, by which a point is near or far."""

    mean: Array  # [C]
    whitening: Array  # [C, C]

    @classmethod
    def of(cls, points: Array, weights: Array, floor: float) -> "Spread":
        """Every direction's variance is raised by floor², and by a tenth of the mean variance."""
        share, identity = weights / weights.sum(), jnp.eye(points.shape[1])
        mean = _dot(share, points)
        covariance = _dot((points - mean).T * share, points - mean)
        covariance += (floor**2 + 0.1 * jnp.diag(covariance).mean() + 1e-8) * identity
        return cls(mean, solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True).T)

    @property
    def log_volume(self) -> Array:
        """½ log det Σ."""
        return -jnp.log(jnp.diag(self.whitening)).sum()

    def squared_distance(self, points: Array) -> Array:
        """Mahalanobis's, divided by the dimension: [..., C] → [...]."""
        return (_dot(points - self.mean, self.whitening) ** 2).mean(axis=-1)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
