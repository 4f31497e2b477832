"""Cross-prediction, the default method: each image predicts the other, and what surprises has changed.

docs/default-method.md gives the reason for each step, and what each is worth.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization
from jax import Array
from ml_collections import ConfigDict

from hcdjax.config import THRESHOLD_RULES, choice
from hcdjax.data.pair import Pair
from hcdjax.data.tiling import map_pair
from hcdjax.methods.cross_prediction import trust
from hcdjax.methods.cross_prediction.surprise import (
    FEATURE_SIGMA,
    SUPPLE,
    Direction,
    Predictions,
    features,
    fit_predictions,
)
from hcdjax.ops import thresholds
from hcdjax.ops.filters import blur_radius, local_mean, total_variation
from hcdjax.ops.regression import Regression, Spread
from hcdjax.training.method import Method, Sizes
from hcdjax.training.model import Model, Tree

DENOISING_STEPS = 30
FEATURE_REACH = blur_radius(FEATURE_SIGMA)
HALO = FEATURE_REACH + DENOISING_STEPS + 1


class Fit(NamedTuple):
    predictions: Predictions
    pool: Regression  # The surprise around a pixel, from the features of both dates.
    cut: Array  # The evidence that scores 0.5.

    @classmethod
    def of(cls, model: Model) -> "Fit":
        blank: Any = 0
        regression, spread = Regression(*[blank] * 4), Spread(blank, blank)
        direction = Direction(regression, spread, spread)
        layout = cls(Predictions(direction, direction, blank), regression, blank)
        return serialization.from_state_dict(layout, model.constants["fit"])

    def constants(self) -> Tree:
        return {"fit": serialization.to_state_dict(self)}


def measure(model: Model, pair: Pair, config: ConfigDict) -> Tree:
    """The evidence is a pixel's own surprise, mixed with that around pixels like it, and denoised."""
    (predictions, pool, cut), pair = Fit.of(model), features(pair)
    own = predictions.surprise(pair, config.fit.novelty)
    pooled = pool(jnp.concatenate(pair[:2], axis=-1))[..., 0]
    mixed = (1 - config.pooled_share) * own + config.pooled_share * pooled
    level = jnp.log(jnp.maximum(mixed, 0.1))  # So that denoising treats faint and strong changes alike.
    evidence = jnp.exp(total_variation(level, pair.valid, config.denoising, DENOISING_STEPS))
    return {
        "score": evidence**2 / (evidence**2 + cut**2),
        "before, translated to the second sensor": predictions.forward.predict(pair.before),
        "after, translated to the first sensor": predictions.backward.predict(pair.after),
    }


def surroundings(predictions: Predictions, pair: Pair, config: ConfigDict) -> Tree:
    own = predictions.surprise(features(pair), config.fit.novelty)
    return {"surprise": local_mean(own[..., None], pair.valid, config.pool_sigma)}


@partial(jax.jit, static_argnames="step")
def feature_lattice(pair: Pair, step: int) -> Pair:
    return Pair(*(x[::step, ::step] for x in features(pair)))


@partial(jax.jit, static_argnames="units")
def fit_pool(key: Array, lattice: Pair, around: Array, units: int) -> Regression:
    joint = jnp.concatenate(lattice[:2], axis=-1).reshape(around.size, -1)
    weights, targets = 1.0 * lattice.valid.ravel(), jnp.nan_to_num(around).reshape(-1, 1)
    return Regression.draw(key, joint, weights, units).fit(joint, targets, weights, SUPPLE)


def lattice_step(valid: np.ndarray, count: int) -> int:
    """The step that leaves about `count` valid pixels, or a finer one where gaps fall in step with it."""
    steps = range(round(np.sqrt(valid.sum() / count)), 1, -1)
    return next((step for step in steps if valid[::step, ::step].sum() > count / 4), 1)


def build(config: ConfigDict, sizes: Sizes) -> Method:
    score, rule = (
        partial(measure, config=config),
        choice("cut", config.cut, {name: getattr(thresholds, name) for name in THRESHOLD_RULES}),
    )

    def calibrate(model: Model, data: Tree) -> Tree:
        pair, step = Pair.of(data), lattice_step(data["valid"], config.fit.count)
        key, second_key, pool_key = jax.random.split(jax.random.key(config.seed), 3)
        lattice = feature_lattice(pair, step)
        fit_once = jax.jit(partial(fit_predictions, step=step, settings=config.fit))
        predictions = fit_once(key, lattice)

        reach = FEATURE_REACH + blur_radius(config.pool_sigma)
        around = map_pair(partial(surroundings, config=config), predictions, pair, halo=reach, label="pool")
        pool = fit_pool(pool_key, lattice, around["surprise"][::step, ::step], config.fit.units)

        fit = jax.device_get(Fit(predictions, pool, jnp.float32(1)))
        scores = map_pair(score, replace(model, constants=fit.constants()), pair, halo=HALO, label="threshold")
        evidence = np.sqrt(scores["score"] / np.maximum(1 - scores["score"], 1e-7))[pair.valid]
        top = np.quantile(evidence, 0.995) + 1e-6
        cut = max(top * float(rule(thresholds.histogram(evidence / top))), config.least_cut)

        signs = {
            "shared_detail": trust.shared_detail(pair, step),
            "agreement": trust.agreement(predictions, fit_once(second_key, lattice), lattice, config.fit.novelty),
            "changed_share": np.mean(evidence > cut),
        }
        return fit._replace(cut=np.float32(cut)).constants() | {"signs": signs}  # type: ignore[arg-type]

    return Method(score, HALO, calibrate=calibrate, doubts=lambda model: trust.doubts(**model.constants["signs"]))
