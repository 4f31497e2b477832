"""A kind of change: ground that one date shows in a common way, whatever the other date would predict there.

Unchanged, the target is y ~ N(f(x), Σ₀) for the source x. Changed, it is y ~ N(μ, Σ₁). EM fits both at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hcdjax.methods.cross_prediction.sample import NEAR, View
from hcdjax.ops.regression import Regression, Spread
from hcdjax.ops.thresholds import histogram, otsu

SUPPLE, RIDGE, STIFF = 1e-3, 0.02, 1.0
LEAK = 0.03  # The weight that changed ground keeps in f, so that a cover which always looks so is learnt after all.
FIRST_SHARE = 0.15  # Of the sample, that a start takes for changed.
MARGIN = 0.7  # The log-likelihood ratio from which ground counts as changed during the fit.
LEAST_ROUGHNESS = 0.01
PATCH_EVIDENCE = 1.5, 4.5  # The range over which a patch comes to count towards a kind's strength.


class Settings(NamedTuple):
    """The config's `fit`, without the sizes."""

    least_error: float
    novelty: float
    roughness: float
    tail_power: float


class Kind(NamedTuple):
    predict: Regression  # f
    unchanged: Spread  # Of y − f(x).
    changed: Spread  # Of y.
    usual_roughness: Array  # Of the source.
    usual_error: Array
    direction: Array  # 0, or for a broad kind 1 or −1: any target that is above or below f(x), and no other.

    def variance_factor(self, source: View, roughness: float | Array) -> Array:
        """Errors count for less where the source is rough, as in towns, which no sensor predicts well from another."""
        relative = (source.roughness + LEAST_ROUGHNESS) / (self.usual_roughness + LEAST_ROUGHNESS)
        return jnp.maximum((1 + relative) / 2, 1) ** roughness

    def weigh(self, source: View, target: Array, roughness: float | Array) -> tuple[Array, Array]:
        """The log-likelihood ratio for this kind, and the squared error whatever its kind: [...] each."""
        error, bands = target - self.predict(source.bands), target.shape[-1]
        squared = bands * self.unchanged.squared_distance(error)
        ratio = (squared - bands * self.changed.squared_distance(target)) / 2
        ratio += self.unchanged.log_volume - self.changed.log_volume
        allowed = self.direction * error.mean(axis=-1) >= 0
        scale = self.variance_factor(source, roughness)
        return jnp.where(allowed, ratio, -jnp.abs(ratio)) / scale, allowed * squared / (scale * self.usual_error)


class Candidate(NamedTuple):
    kind: Kind
    membership: Array  # [n], the probability that each place has changed so.
    patches: Array  # [n], how surely it lies in a patch of such change.
    strength: Array
    mutual: Array  # The error of predicting the source from the target in its patches, over that everywhere.


def in_deviations(ratio: Array) -> Array:
    """The distance from f(x) at which a Gaussian gives this log-likelihood ratio."""
    return jnp.sqrt(2 * jnp.maximum(ratio, 0))


@partial(jax.jit, static_argnames="units")
def find_kinds(key: Array, source: View, target: View, ridges: Array, settings: Settings, units: int) -> Candidate:
    """A fit from each of several starts, stacked. There is a round for each of the `ridges`."""
    x, y, near = source.bands[:, 0], target.bands[:, 0], (source.points(slice(NEAR)), target.bands[:, :NEAR])
    everywhere, spread = jnp.ones(len(x)), partial(Spread.of, floor=settings.least_error)
    blank, usual_roughness = Regression.draw(key, x, everywhere, units), jnp.median(source.roughness[:, 0])
    leak = LEAK * (1 + settings.novelty * spread(x, everywhere).squared_distance(x))
    reverse = Regression.draw(key, y, everywhere, units).fit(y, x, everywhere, SUPPLE)
    reverse_error = ((x - reverse(y)) ** 2).sum(axis=1)

    def maximise(membership: Array, ridge: Array, direction: Array) -> Kind:
        changed, unchanged = membership + 1e-6, 1 - membership + 1e-6
        predict = blank.fit(x, y, unchanged + leak, ridge)
        error, look = y - predict(x), jnp.average(y, 0, changed)
        errors = spread(error, unchanged)
        # Σ₁ borrows from Σ₀, so that a small kind cannot shrink onto a few pixels.
        looks = spread(jnp.concatenate([error + look, y]), jnp.concatenate([unchanged / 2, changed]))
        usual_error = jnp.maximum(y.shape[1] * jnp.average(errors.squared_distance(error), weights=unchanged), 1)
        return Kind(predict, errors, looks, usual_roughness, usual_error, direction)

    def fit(start: Array, direction: Array) -> Candidate:
        def iterate(membership: Array, ridge: Array) -> tuple[Array, Kind]:
            kind = maximise(membership, ridge, direction)
            ratio = kind.weigh(*near, settings.roughness)[0].mean(axis=1)
            # A broad kind keeps its start, since EM would shrink it to its most extreme part.
            return jnp.where(direction == 0, jax.nn.sigmoid(4 * (ratio - MARGIN)), membership), kind

        membership, kinds = lax.scan(iterate, start.astype(y.dtype), ridges)
        kind = jax.tree.map(lambda rounds: rounds[-1], kinds)
        around = in_deviations(kind.weigh(source, target.bands, settings.roughness)[0]).mean(axis=1)
        patches = around.clip(*PATCH_EVIDENCE) - PATCH_EVIDENCE[0]
        strength = jnp.where(patches > 0, patches**settings.tail_power, 0).mean() + 1e-5 * around.mean()
        mutual = jnp.average(reverse_error, weights=jnp.maximum(patches, 1e-9)) / (reverse_error.mean() + 1e-12)
        return Candidate(kind, membership, patches, strength, mutual)

    looks, guesses = near[1].mean(axis=1), blank.fit(x, y, everywhere, STIFF)(near[0].bands).mean(axis=1)
    tails, halves = _tails(looks - guesses), _halves((looks - guesses / 2).mean(axis=1))
    return jax.vmap(fit)(jnp.concatenate([tails, halves]), jnp.array([0.0] * len(tails) + [-1.0, 1.0]))


def _tails(errors: Array) -> Array:
    """Both ends of the two main axes of a stiff fit's errors: [n, C] → [2 or 4, n]."""
    centred = errors - errors.mean(axis=0)
    with jax.default_matmul_precision("highest"):
        along = (centred @ jnp.linalg.eigh(centred.T @ centred)[1][:, -2:]).T
    both = jnp.concatenate([along, -along])
    return both > jnp.quantile(both, 1 - FIRST_SHARE, axis=1, keepdims=True)


def _halves(brightness: Array) -> Array:
    """The starts of the broad kinds, which may cover half the scene: the darker class and the brighter, [2, n]."""
    low, high = brightness.mean() + brightness.std() * jnp.array([-3, 3])
    scaled = (brightness - low) / (high - low + 1e-12)
    brighter = scaled > otsu(histogram(scaled))
    return jnp.stack([~brighter, brighter])
