"""From the kind of change that was chosen to the evidence at each pixel, and its score."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization

from hcdjax.data.scene import DATES, Pair
from hcdjax.methods.cross_prediction.kinds import LEAK, RIDGE, SUPPLE, Candidate, Kind, in_deviations
from hcdjax.methods.cross_prediction.sample import NEAR, REACH, View
from hcdjax.ops.filters import total_variation
from hcdjax.ops.regression import Array, Regression, Spread, band_mean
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
        ratio, squared = self.kind.weigh(source, target, self.kind.predict(source.bands), self.weights.roughness)
        forward = (1 - self.weights.other_kinds) * in_deviations(ratio) + self.weights.other_kinds * squared**0.5
        axis = self.reverse_axis[:-1]
        backward = len(axis) * band_mean((source.bands - self.reverse(target)) * axis).clip(min=0)
        backward /= self.kind.variance_factor(source, self.weights.roughness) ** 0.5
        return (forward + backward) / (1 + self.reverse_axis[-1] ** 2) ** 0.5

    def __call__(self, source: View, target: Array) -> Array:
        pooled = self.pool(target.__array_namespace__().concat([source.bands, target], axis=-1))[..., 0]
        return (1 - self.weights.pooled_share) * self.own(source, target) + self.weights.pooled_share * pooled

    @classmethod
    def of(cls, stored: Tree) -> "Evidence":
        blank: Any = 0
        regression, spread = Regression(*[blank] * 4), Spread(blank, blank)
        kind = Kind(regression, spread, spread, blank, blank, blank)
        return serialization.from_state_dict(cls(kind, regression, blank, regression, Weights(*[blank] * 5)), stored)


def fit_evidence(
    rng: np.random.Generator, chosen: Candidate, source: View, target: View, weights: Weights, least_error: float
) -> tuple[Evidence, np.ndarray, float]:
    """The evidence; its value at each place of the sample [n]; and the R² of the prediction."""
    kind, x, y = chosen.kind, source.bands[0], target.bands[0]
    joint, changed, unchanged = np.hstack([x, y]), chosen.membership + 1e-6, 1 - chosen.membership + 1e-6
    reverse, pool = (Regression.draw(rng, inputs, len(kind.predict.offsets)) for inputs in (y, joint))
    reverse = reverse.fit(reverse.basis(y), x, unchanged + LEAK, RIDGE)
    errors = Spread.of(x - reverse(y), unchanged, least_error)
    reverse = reverse._replace(intercept=reverse.intercept + errors.mean)

    # The two directions add up as independent measurements do, each weighted by its signal.
    predicted, signal = kind.predict(x), np.average(x - reverse(y), 0, changed) @ errors.whitening
    forward = np.average(in_deviations(kind.weigh(source.points(0), y, predicted, weights.roughness)[0]), 0, changed)
    signal *= weights.reverse_share / max(float(forward), 1)
    evidence = Evidence(kind, reverse, np.append(errors.whitening @ signal, np.linalg.norm(signal)), pool, weights)

    # Point by point, the units stay in the cache.
    around = np.mean([evidence.own(source.points(i), bands) for i, bands in enumerate(target.bands)], axis=0)
    evidence = evidence._replace(pool=pool.fit(pool.basis(joint), around[:, None], np.ones(len(x)), SUPPLE))
    levels = np.mean([evidence(source.points(i), target.bands[i]) for i in range(NEAR)], axis=0)
    return evidence, levels, float(1 - ((y - predicted) ** 2).mean() / (y.var(axis=0).mean() + 1e-12))


def measure(model: Model, pair: Pair) -> Tree:
    """The score is e² / (e² + c²), for the denoised evidence e and the cut c."""
    ((target, stored),) = model.constants["evidence"].items()
    evidence, (source,) = Evidence.of(stored), set(DATES) - {target}
    views = {date: View.of(getattr(pair, date), pair.valid) for date in DATES}
    predict = {target: evidence.kind.predict, source: evidence.reverse}

    def pixelwise(views: dict[str, View]) -> tuple[Array, Array, Array]:
        translations = predict["after"](views["before"].bands), predict["before"](views["after"].bands)
        return evidence(views[source], views[target].bands), *translations

    # Row by row, the units stay in a CPU's cache.
    noisy, after, before = jax.lax.map(pixelwise, views) if jax.default_backend() == "cpu" else pixelwise(views)
    level = jnp.maximum(total_variation(noisy, pair.valid, evidence.weights.denoising, DENOISING_STEPS), 0)
    return {
        "score": level**2 / (level**2 + model.constants["cut"] ** 2),
        "before, translated to the second sensor": after,
        "after, translated to the first sensor": before,
    }
