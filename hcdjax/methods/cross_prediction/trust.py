"""Signs, which need no truth, that a cross-prediction should not be trusted."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from hcdjax.data.pair import Pair
from hcdjax.methods.cross_prediction.surprise import Predictions
from hcdjax.ops.cca import weighted_cca
from hcdjax.ops.filters import local_mean

LEAST_SHARED_DETAIL = 4.0
LEAST_AGREEMENT = 0.9
MOST_CHANGED = 0.3


@partial(jax.jit, static_argnames="step")
def shared_detail(pair: Pair, step: int) -> Array:
    """Σρ² between the dates' fine detail, as a multiple of what it is when they are slid apart.

    Broad patterns correlate by chance, but edges do only where both images show the same ground.
    """

    def detail(image: Array) -> Array:
        edges = (local_mean(image, pair.valid, 1.0) - local_mean(image, pair.valid, 2.0))[::step, ::step]
        return jnp.tanh(5 * jnp.concatenate([edges, jnp.abs(edges).mean(axis=-1, keepdims=True)], axis=-1))

    before, after, valid = detail(pair.before), detail(pair.after), pair.valid[::step, ::step]

    def total(shift: Array) -> Array:
        moved, moved_valid = jnp.roll(after, shift, (0, 1)), jnp.roll(valid, shift, (0, 1))
        return weighted_cca(
            before.reshape(valid.size, -1), moved.reshape(valid.size, -1), 1.0 * (valid & moved_valid).ravel()
        ).total

    totals = jax.lax.map(total, jnp.arange(9)[:, None] * jnp.array(valid.shape) // 9)
    return totals[0] / (totals[1:].mean() + 1e-12)


@partial(jax.jit, static_argnames="novelty")
def agreement(first: Predictions, second: Predictions, features: Pair, novelty: float) -> Array:
    """The correlation between the surprise of two fits."""
    a, b = (each.surprise(features, novelty).reshape(-1, 1) for each in (first, second))
    return weighted_cca(a, b, 1.0 * features.valid.ravel(), ridge=1e-12).correlations[0]


def doubts(shared_detail: float, agreement: float, changed_share: float) -> list[str]:
    reasons = []
    if shared_detail < LEAST_SHARED_DETAIL:
        reasons.append("The images share almost no detail, so they may show different places or be badly aligned.")
    if agreement < LEAST_AGREEMENT:
        reasons.append(f"Two fits disagree (correlation {agreement:.2f}), so another seed may give another map.")
    if changed_share > MOST_CHANGED:
        reasons.append(f"{changed_share:.0%} is flagged, and the method assumes that most of a scene is unchanged.")
    return [f"Do not trust this map unchecked. {reason}" for reason in reasons]
