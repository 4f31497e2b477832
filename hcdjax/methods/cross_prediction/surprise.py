"""The heart of cross-prediction: two regressions that are not misled by the changes, and their errors."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from ml_collections import ConfigDict

from hcdjax.data.pair import Pair
from hcdjax.ops.filters import local_mean
from hcdjax.ops.regression import Regression, Spread

FEATURE_SIGMA = 1.0
STIFF, SUPPLE = 1.0, 1e-3  # Ridges.


def features(pair: Pair) -> Pair:
    """Each date's bands, smoothed against speckle and slight misalignment."""
    before, after = (local_mean(image, pair.valid, FEATURE_SIGMA) for image in (pair.before, pair.after))
    return Pair(before, after, pair.valid)


class Direction(NamedTuple):
    """The prediction of one date's features from the other's."""

    predict: Regression
    errors: Spread
    sources: Spread

    def surprise(self, source: Array, target: Array, novelty: float) -> Array:
        """The squared error in units of the usual one. As under a Student t, more error is usual where the
        source itself is unusual, so a rare cover that both dates show is not taken for change."""
        error = self.errors.squared_distance(target - self.predict(source))
        return error / (1 + novelty * self.sources.squared_distance(source))


class Predictions(NamedTuple):
    forward: Direction  # Of after, from before.
    backward: Direction
    shares: Array  # [2]: how much each counts.

    def each(self, pair: Pair, novelty: float) -> Array:
        """Both directions' surprise at features [..., C]: [..., 2]."""
        forward = self.forward.surprise(pair.before, pair.after, novelty)
        return jnp.stack([forward, self.backward.surprise(pair.after, pair.before, novelty)], axis=-1)

    def surprise(self, pair: Pair, novelty: float) -> Array:
        return jnp.sqrt((self.each(pair, novelty) * self.shares).sum(axis=-1))


def fit_predictions(key: Array, lattice: Pair, step: int, settings: ConfigDict) -> Predictions:
    """Refits in rounds on what looks unchanged. `lattice` holds the features of every `step`-th pixel.

    The first rounds are stiff, since a supple fit would learn the changes before they are weighted down.
    """
    rows = Pair(*(x.reshape(lattice.valid.size, *x.shape[2:]) for x in lattice))
    ends, everywhere = ((rows.before, rows.after), (rows.after, rows.before)), 1.0 * rows.valid
    keys = jax.random.split(key)
    blanks = [Regression.draw(keys[i], rows[i], everywhere, settings.units) for i in range(2)]

    def fit(weights: Array, ridge: Array | float) -> Predictions:
        spread, directions = partial(Spread.of, weights=weights, floor=settings.least_error), []
        for blank, (source, target) in zip(blanks, ends, strict=True):
            predict = blank.fit(source, target, weights, ridge)
            directions.append(Direction(predict, spread(target - predict(source)), spread(source)))
        return Predictions(directions[0], directions[1], jnp.full(2, 0.5))

    def smoothed(values: Array, sigma: float) -> Array:
        means = local_mean(values.reshape(*lattice.valid.shape, -1), lattice.valid, sigma / step)
        return jnp.where(rows.valid[:, None], means.reshape(len(values), -1), jnp.nan)

    # Where a plain fit explains most of both images, changes are few, and harsh weights would drop whole covers.
    explained = jnp.array([_explained(blank, *end, everywhere) for blank, end in zip(blanks, ends, strict=True)])
    harshness = jnp.interp(explained.min() - settings.well_explained, jnp.array([-0.05, 0.05]), jnp.array([4.0, 1.0]))

    def reweight(weights: Array, ridge: Array) -> tuple[Array, Predictions]:
        predictions = fit(weights, ridge)
        nearby = smoothed(predictions.each(rows, settings.novelty).sum(axis=-1), 4.0)[:, 0]
        excess = nearby / (1.3 * jnp.nanmedian(nearby) + 1e-12)
        return jnp.where(rows.valid, 1 / (1 + excess**harshness), 0.0), predictions

    ridges = jnp.where(jnp.arange(settings.round_count) < settings.stiff_rounds, STIFF, SUPPLE)
    predictions = jax.tree.map(lambda x: x[-1], lax.scan(reweight, everywhere, ridges)[1])
    # Changes stand out as a long tail in the direction that can see them.
    errors = smoothed(jnp.sqrt(predictions.each(rows, settings.novelty)), 2.0)
    high, middle = jnp.nanquantile(errors, jnp.array([0.98, 0.5]), axis=0) + 1e-6
    return predictions._replace(shares=jax.nn.softmax(settings.tail_power * jnp.log(high / middle - 1 + 1e-6)))


def _explained(blank: Regression, source: Array, target: Array, weights: Array) -> Array:
    """R² of a supple fit."""
    guesses = blank.fit(source, target, weights, SUPPLE)(source), jnp.average(target, 0, weights)
    left, total = ((((target - guess) ** 2).sum(axis=1) * weights).sum() for guess in guesses)
    return 1 - left / (total + 1e-12)
