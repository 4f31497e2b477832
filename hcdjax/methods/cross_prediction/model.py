"""The model: unchanged ground follows a prediction from the other date, and changed ground a Gaussian per kind.

For a source x and a target y, unchanged ground is y ~ N(f(x), Σ₀), and ground of kind k is y ~ N(μ_k, Σ_k). Either
date can be the target, so most arrays here have a first axis of 2: for the after image as the target, then the before.

Points are columns, [C, n], so that each band is contiguous for the vector units. Both dates are padded with zeros to
one number of bands C, which changes no likelihood ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

KINDS = 6
LEAST_ROUGHNESS = 0.01
NEVER = 1e6  # The cut in a slot that holds no kind.


class Gaussian(NamedTuple):
    mean: Array  # [C]
    whitening: Array  # [C, C], lower triangular.

    @classmethod
    def of(cls, mean: Array, covariance: Array, floor: Array) -> "Gaussian":
        """Every direction's variance is raised by floor²."""
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        root = jnp.linalg.cholesky(covariance + (floor**2 + 1e-4) * identity)
        return cls(mean, solve_triangular(root, identity, lower=True))

    def whitened(self, points: Array) -> Array:
        """[C, n] → [C, n]."""
        return product(self.whitening, points - self.mean[:, None])

    def log_density(self, points: Array) -> Array:
        """But for a constant: [C, n] → [n]."""
        return jnp.log(self.whitening.diagonal()).sum() - squared_norm(self.whitened(points)) / 2


class Units(NamedTuple):
    """Fixed, random tanh units, which make a linear regression supple."""

    directions: Array  # [D, C]
    offsets: Array  # [D]

    def __call__(self, source: Array) -> Array:
        """[C, n] → [D, n]."""
        return jnp.tanh(product(self.directions, source) + self.offsets[:, None])


class Unchanged(NamedTuple):
    """What unchanged ground does, for one date as the target."""

    units: Units
    slopes: Array  # [C, D + C]: f is linear in the units and the bands. The errors' mean is its intercept.
    errors: Gaussian
    usual_roughness: Array

    def predict(self, source: Array) -> Array:
        """[C, n] → [C, n], without the intercept."""
        count = len(self.units.offsets)
        return product(self.slopes[:, :count], self.units(source)) + product(self.slopes[:, count:], source)


class Kinds(NamedTuple):
    """K kinds of change."""

    date: Array  # [K]: 0 if it shows in the after image, and 1 if in the before image.
    components: Gaussian  # [K], of that image.
    reverse: Array  # [K, C]: how the other date's whitened error goes with it, scaled by how clearly.
    cut: Array  # [K]: the evidence from which ground is changed,
    offer: Array  # [K]: and from which it is offered as doubtful.


def product(matrix: Array, points: Array) -> Array:
    """[m, C], [C, n] → [m, n]."""
    return jnp.matmul(matrix, points, precision="highest")


def squared_norm(points: Array) -> Array:
    """[C, n] → [n]."""
    return (points**2).sum(axis=0)


def variance_factor(roughness: Array, usual: Array, power: Array) -> Array:
    """Errors count for less where the source is rough, as in towns, which no sensor predicts well from another."""
    return jnp.maximum((1 + (roughness + LEAST_ROUGHNESS) / usual) / 2, 1) ** power


def in_deviations(ratio: Array) -> Array:
    """The distance from f(x) at which a Gaussian gives this log-likelihood ratio."""
    return jnp.sqrt(2 * jnp.maximum(ratio, 0))


def with_reverse(forward: Array, reverse: Array, whitened: Array, factor: Array) -> Array:
    """Adds the other date's errors as an independent measurement: [K, n], [K, C], [C, n], [n] → [K, n]."""
    backward = jnp.maximum(product(reverse, whitened), 0) / jnp.sqrt(factor)[None]
    return (forward + backward) / jnp.sqrt(1 + (reverse**2).sum(axis=1, keepdims=True))


def evidence(
    unchanged: Unchanged, kinds: Kinds, targets: Array, errors: Array, roughness: Array, power: Array
) -> tuple[Array, Array]:
    """For each kind [K, n], with 0 where another of its date is likelier; and the after image's error [n].

    Both are in deviations. `targets` and their `errors` are [2, C, n], and the sources' `roughness` is [2, n].
    """
    factors = variance_factor(roughness, unchanged.usual_roughness[:, None], power)
    whitened = jax.vmap(Gaussian.whitened)(unchanged.errors, errors)
    rule = jax.vmap(Gaussian.log_density)(unchanged.errors, errors)

    def one(kind: Kinds) -> tuple[Array, Array]:
        def own(pair: Array) -> Array:
            return jnp.where(kind.date == 0, pair[0], pair[1])

        ratio = (kind.components.log_density(own(targets)) - own(rule)) / own(factors)
        found = with_reverse(in_deviations(ratio)[None], kind.reverse[None], own(whitened[::-1]), own(factors))
        return jnp.where(kind.offer < NEVER, ratio, -jnp.inf), found[0]

    ratios, found = jax.vmap(one)(kinds)
    first = kinds.date[:, None] == 0
    after, before = (jnp.where(side, ratios, -jnp.inf).max(axis=0) for side in (first, ~first))
    likeliest = (ratios >= jnp.where(first, after, before)) & (kinds.offer < NEVER)[:, None]
    return jnp.where(likeliest, found, 0), jnp.sqrt(squared_norm(whitened[0]) / factors[0])
