"""Scores the default method's models as the release that stored them did. None of these is fitted now."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict

from hcdjax.data.scene import Pair
from hcdjax.ops.filters import local_mean, total_variation
from hcdjax.ops.regression import Regression, Spread
from hcdjax.training.method import Method
from hcdjax.training.model import Model, Tree

HALO = 3 + 30 + 1


def with_former_scoring(method: Method, model: Model, config: ConfigDict) -> Method:
    """The method that gives a stored model's map."""
    if config.method != "cross_prediction" or "fit" not in model.constants:
        return method
    settings = config.fit.novelty, config.pooled_share, config.denoising
    return replace(
        method,
        measure=lambda model, pair: _two_regressions(model.constants["fit"], pair, *settings),
        halo=HALO,
        doubts=lambda model: _doubts(model.constants["signs"]),
    )


def _two_regressions(fit: Tree, pair: Pair, novelty: float, pooled_share: float, denoising: float) -> Tree:
    before, after = (local_mean(image, pair.valid, 1.0) for image in pair[:2])

    def surprise(direction: Tree, source: Array, target: Array) -> Array:
        error = Spread(**direction["errors"]).squared_distance(target - Regression(**direction["predict"])(source))
        return error / (1 + novelty * Spread(**direction["sources"]).squared_distance(source))

    forward, backward, shares = (fit["predictions"][name] for name in ("forward", "backward", "shares"))
    own = jnp.sqrt(shares[0] * surprise(forward, before, after) + shares[1] * surprise(backward, after, before))
    pooled = Regression(**fit["pool"])(jnp.concatenate([before, after], axis=-1))[..., 0]
    mixed = (1 - pooled_share) * own + pooled_share * pooled
    evidence = jnp.exp(total_variation(jnp.log(jnp.maximum(mixed, 0.1)), pair.valid, denoising, 30))
    return {
        "score": evidence**2 / (evidence**2 + fit["cut"] ** 2),
        "before, translated to the second sensor": Regression(**forward["predict"])(before),
        "after, translated to the first sensor": Regression(**backward["predict"])(after),
    }


def _doubts(signs: Tree) -> list[str]:
    doubted = signs["shared_detail"] < 4 or signs["agreement"] < 0.9 or signs["changed_share"] > 0.3
    return ["Do not trust this map unchecked. Its model was doubted when it was fitted: fit a new one."] * int(doubted)
