"""Scores the models that format 1 stored, which hold two regressions and no kind of change. None is fitted now."""

import jax.numpy as jnp
from jax import Array

from hcdjax.data.pair import Pair
from hcdjax.ops.filters import local_mean, total_variation
from hcdjax.ops.regression import Regression, Spread
from hcdjax.training.model import Tree

HALO = 3 + 30 + 1


def measure(fit: Tree, pair: Pair, novelty: float, pooled_share: float, denoising: float) -> Tree:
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


def doubts(signs: Tree) -> list[str]:
    doubted = signs["shared_detail"] < 4 or signs["agreement"] < 0.9 or signs["changed_share"] > 0.3
    return ["Do not trust this map unchecked. Its model was doubted when it was fitted: fit a new one."] * int(doubted)
