"""A kind of change: ground that one date shows in a common way, whatever the other date would predict there.

Unchanged, the target is y ~ N(f(x), Σ₀) for the source x. Changed, it is y ~ N(μ, Σ₁). EM fits both at once.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hcdjax.methods.cross_prediction.sample import NEAR, View
from hcdjax.ops.regression import Array, Regression, Spread, band_mean
from hcdjax.ops.thresholds import histogram, otsu

SUPPLE, RIDGE, STIFF = 1e-3, 0.02, 1.0
LEAK = 0.03  # The weight that changed ground keeps in f, so that a cover which always looks so is learnt after all.
FIRST_SHARE = 0.15  # Of the sample, that a start takes for changed.
MARGIN = 0.7  # The log-likelihood ratio from which ground counts as changed during the fit.
LEAST_ROUGHNESS = 0.01
PATCH_EVIDENCE = 1.5, 4.5  # The range over which a patch comes to count towards a kind's strength.


class Settings(NamedTuple):
    """The config's `fit`, as far as one start needs it."""

    units: int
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

    def variance_factor(self, source: View, roughness: Array) -> Array:
        """Errors count for less where the source is rough, as in towns, which no sensor predicts well from another."""
        relative = (source.roughness + LEAST_ROUGHNESS) / (self.usual_roughness + LEAST_ROUGHNESS)
        return ((1 + relative) / 2).clip(min=1) ** roughness

    def weigh(self, source: View, target: Array, predicted: Array, roughness: Array) -> tuple[Array, Array]:
        """The log-likelihood ratio for this kind, and the squared error whatever its kind: [...] each."""
        error, bands = target - predicted, target.shape[-1]
        squared = bands * self.unchanged.squared_distance(error)
        ratio = (squared - bands * self.changed.squared_distance(target)) / 2
        ratio += self.unchanged.log_volume - self.changed.log_volume
        allowed = self.direction * band_mean(error) >= 0
        ratio = ratio.__array_namespace__().where(allowed, ratio, -abs(ratio))
        scale = self.variance_factor(source, roughness)
        return ratio / scale, allowed * squared / (scale * self.usual_error)


class Candidate(NamedTuple):
    kind: Kind
    membership: np.ndarray  # [n], the probability that each place has changed so.
    patches: np.ndarray  # [n], how surely it lies in a patch of such change.
    strength: float
    mutual: float  # The error of predicting the source from the target in its patches, over that everywhere.


def in_deviations(ratio: Array) -> Array:
    """The distance from f(x) at which a Gaussian gives this log-likelihood ratio."""
    return (2 * ratio.clip(min=0)) ** 0.5


def find_kinds(
    rng: np.random.Generator, source: View, target: View, ridges: Sequence[float], settings: Settings, broad: bool
) -> Iterator[Candidate]:
    """A fit from each of several starts, with a round for each of the `ridges`; then the `broad` kinds, if asked."""
    x, y = source.bands[0], target.bands[0]
    everywhere, spread = np.ones(len(x)), partial(Spread.of, floor=settings.least_error)
    blank, reverse = (Regression.draw(rng, inputs, settings.units) for inputs in (x, y))
    basis, usual_roughness = [*map(blank.basis, source.bands)], np.median(source.roughness[0])
    leak = LEAK * (1 + settings.novelty * spread(x, everywhere).squared_distance(x))
    reverse_error = band_mean((x - reverse.fit(reverse.basis(y), x, everywhere, SUPPLE)(y)) ** 2)

    def maximise(membership: np.ndarray, ridge: float, direction: int) -> Kind:
        changed, unchanged = membership + 1e-6, 1 - membership + 1e-6
        predict = blank.fit(basis[0], y, unchanged + leak, ridge)
        error, look = y - predict.on_basis(basis[0]), changed @ y / changed.sum()
        errors = spread(error, unchanged)
        # Σ₁ borrows from Σ₀, so that a small kind cannot shrink onto a few pixels.
        looks = spread(np.concatenate([error + look, y]), np.concatenate([unchanged / 2, changed]))
        usual_error = max(y.shape[1] * np.average(errors.squared_distance(error), weights=unchanged), 1)
        return Kind(predict, errors, looks, usual_roughness, np.float32(usual_error), np.float32(direction))

    def ratio(kind: Kind, points: slice) -> np.ndarray:
        predicted = np.array([*map(kind.predict.on_basis, basis[points])])
        return kind.weigh(source.points(points), target.bands[points], predicted, settings.roughness)[0]

    def candidate(kind: Kind, membership: np.ndarray) -> Candidate:
        around = in_deviations(ratio(kind, slice(None))).mean(axis=0)
        patches = around.clip(*PATCH_EVIDENCE) - PATCH_EVIDENCE[0]
        strength = np.where(patches > 0, patches**settings.tail_power, 0).mean() + 1e-5 * around.mean()
        mutual = np.average(reverse_error, weights=np.maximum(patches, 1e-9)) / (reverse_error.mean() + 1e-12)
        return Candidate(kind, membership, patches, float(strength), float(mutual))

    looks = target.bands[:NEAR].mean(axis=0)
    guesses = blank.fit(basis[0], y, everywhere, STIFF).on_basis(np.mean(basis[:NEAR], axis=0))
    for membership in _tails(looks - guesses):
        for ridge in ridges:
            kind = maximise(membership, ridge, 0)
            membership = (1 + np.tanh(2 * (ratio(kind, slice(NEAR)).mean(axis=0) - MARGIN))) / 2
        yield candidate(kind, membership)
    if broad:  # These keep their starts, since EM would shrink them to their most extreme parts.
        for direction, membership in zip((-1, 1), _halves(band_mean(looks - guesses / 2)), strict=True):
            yield candidate(maximise(membership, ridges[-1], direction), membership)


def _tails(errors: np.ndarray) -> np.ndarray:
    """Both ends of the two main axes of a stiff fit's errors: [n, C] → [2 or 4, n]."""
    centred = errors - errors.mean(axis=0)
    along = (centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]).T
    both = np.concatenate([along, -along])
    return (both > np.quantile(both, 1 - FIRST_SHARE, axis=1, keepdims=True)).astype(np.float32)


def _halves(brightness: np.ndarray) -> np.ndarray:
    """The starts of the broad kinds, which may cover half the scene: the darker class and the brighter, [2, n]."""
    scaled = 0.5 + (brightness - brightness.mean()) / (6 * brightness.std() + 1e-12)
    brighter = scaled > float(otsu(histogram(scaled)))
    return np.stack([~brighter, brighter]).astype(np.float32)
