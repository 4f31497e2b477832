"""From the kind of change that was chosen to the evidence at each pixel, and its score."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import serialization
from jax import Array

from hcdjax.data.pair import Pair
from hcdjax.methods.cross_prediction.kinds import LEAK, RIDGE, SUPPLE, Candidate, Kind, in_deviations
from hcdjax.methods.cross_prediction.sample import DATES, NEAR, REACH, View
from hcdjax.ops.filters import total_variation
from hcdjax.ops.regression import Regression, Spread
from hcdjax.training.model import Model, Tree

DENOISING_STEPS = 20
HALO = REACH + DENOISING_STEPS + 1


class Weights(NamedTuple):
    """From the config."""

    roughness: float
    other_kinds: float
    reverse_share: float
    pooled_share: float
    denoising: float


class Evidence(NamedTuple):
    """All in deviations of the prediction's error."""

    kind: Kind
    reverse: Regression  # Of the source from the target.
    reverse_axis: Array  # [Cx]: the way in which it errs on this kind, scaled by how clearly.
    pool: Regression  # The evidence around a pixel, from the bands of both dates.
    weights: Weights

    def own(self, source: View, target: Array) -> Array:
        ratio, squared = self.kind.weigh(source, target, self.weights.roughness)
        forward = (1 - self.weights.other_kinds) * in_deviations(ratio) + self.weights.other_kinds * jnp.sqrt(squared)
        axis = self.reverse_axis[:-1]
        backward = jnp.maximum(((source.bands - self.reverse(target)) * axis).sum(axis=-1), 0)
        backward /= jnp.sqrt(self.kind.variance_factor(source, self.weights.roughness))
        return (forward + backward) / jnp.hypot(1, self.reverse_axis[-1])

    def __call__(self, source: View, target: Array) -> Array:
        pooled = self.pool(jnp.concatenate([source.bands, target], axis=-1))[..., 0]
        return (1 - self.weights.pooled_share) * self.own(source, target) + self.weights.pooled_share * pooled

    @classmethod
    def of(cls, stored: Tree) -> "Evidence":
        blank: Any = 0
        regression, spread = Regression(*[blank] * 4), Spread(blank, blank)
        kind = Kind(regression, spread, spread, blank, blank, blank)
        return serialization.from_state_dict(cls(kind, regression, blank, regression, Weights(*[blank] * 5)), stored)


@partial(jax.jit, static_argnames="units")
def fit_evidence(
    key: Array, chosen: Candidate, source: View, target: View, weights: Weights, least_error: float, units: int
) -> tuple[Evidence, Array, Array]:
    """The evidence; its value at each place of the sample [n]; and the R² of the prediction."""
    (reverse_key, pool_key), x, y = jax.random.split(key), source.bands[:, 0], target.bands[:, 0]
    everywhere, changed, unchanged = jnp.ones(len(x)), chosen.membership + 1e-6, 1 - chosen.membership + 1e-6
    reverse = Regression.draw(reverse_key, y, everywhere, units).fit(y, x, unchanged + LEAK, RIDGE)
    errors = Spread.of(x - reverse(y), unchanged, least_error)
    reverse = reverse._replace(intercept=reverse.intercept + errors.mean)

    # The two directions add up as independent measurements do, each weighted by its signal.
    signal = (jnp.average(x - reverse(y), 0, changed)[:, None] * errors.whitening).sum(axis=0)
    forward = jnp.average(in_deviations(chosen.kind.weigh(source.points(0), y, weights.roughness)[0]), weights=changed)
    signal *= weights.reverse_share / jnp.maximum(forward, 1)
    axis = jnp.append((errors.whitening * signal).sum(axis=1), jnp.linalg.norm(signal))

    joint = jnp.concatenate([x, y], axis=-1)
    evidence = Evidence(chosen.kind, reverse, axis, Regression.draw(pool_key, joint, everywhere, units), weights)
    around = evidence.own(source, target.bands).mean(axis=1, keepdims=True)
    evidence = evidence._replace(pool=evidence.pool.fit(joint, around, everywhere, SUPPLE))

    explained = 1 - ((y - chosen.kind.predict(x)) ** 2).mean() / (y.var(axis=0).mean() + 1e-12)
    return evidence, evidence(source.points(slice(NEAR)), target.bands[:, :NEAR]).mean(axis=1), explained


def measure(model: Model, pair: Pair) -> Tree:
    """The score is e² / (e² + c²), for the denoised evidence e and the cut c."""
    ((target, stored),) = model.constants["evidence"].items()
    evidence, (source,) = Evidence.of(stored), set(DATES) - {target}
    views = {date: View.of(getattr(pair, date), pair.valid) for date in DATES}
    noisy = evidence(views[source], views[target].bands)
    level = jnp.maximum(total_variation(noisy, pair.valid, evidence.weights.denoising, DENOISING_STEPS), 0)
    predict = {target: evidence.kind.predict, source: evidence.reverse}
    return {
        "score": level**2 / (level**2 + model.constants["cut"] ** 2),
        "before, translated to the second sensor": predict["after"](views["before"].bands),
        "after, translated to the first sensor": predict["before"](views["after"].bands),
    }
