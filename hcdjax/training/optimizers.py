"""The optimisers: Adam from a config's `train` settings, and scaled conjugate gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from ml_collections import ConfigDict

from hcdjax.config import choice


def adam(train: ConfigDict) -> optax.GradientTransformation:
    """Adam at `learning_rate`, with gradients clipped to `clip_norm` unless that is 0.

    `decay` is "none", "cosine" (to zero over `steps`) or "staircase" (by 0.96 every `decay_steps`).
    """
    rate = train.learning_rate
    schedules = {
        "none": lambda: rate,
        "cosine": lambda: optax.cosine_decay_schedule(rate, max(train.steps, 1)),
        "staircase": lambda: optax.exponential_decay(rate, train.decay_steps, 0.96, staircase=True),
    }
    clip = optax.clip_by_global_norm(train.clip_norm) if train.clip_norm else optax.identity()
    return optax.chain(clip, optax.adam(choice("train.decay", train.decay, schedules)()))


class ConjugateState(NamedTuple):
    direction: Array  # p
    gradient: Array  # Where p was chosen.
    damping: Array  # λ
    moves: Array  # Steps taken since the last restart.
    moved: Array  # Whether the last step was taken.


def scaled_conjugate_gradient() -> optax.GradientTransformationExtraArgs:
    """For full-batch losses. `update` needs the loss as `value` and as `value_fn`, like Optax's L-BFGS.

    The curvature along the direction is exact, since Møller's finite difference drowns in float32.
    """

    def init(params: Any) -> ConjugateState:
        zeros = jnp.zeros_like(ravel_pytree(params)[0])
        return ConjugateState(zeros, zeros, jnp.float32(1e-6), jnp.int32(0), jnp.bool_(True))

    def update(
        updates: Any, state: ConjugateState, params: Any, *, value: Array, value_fn: Callable[[Any], Array], **_: Any
    ) -> tuple[Any, ConjugateState]:
        (point, unravel), gradient = ravel_pytree(params), ravel_pytree(updates)[0]
        direction = jnp.where(state.moved, _conjugate(gradient, state), state.direction)

        def along(distance: Array) -> Array:
            return value_fn(unravel(point + distance * direction))

        descent, length = -_dot(direction, gradient), jnp.maximum(_dot(direction, direction), 1e-30)
        curvature = jax.jacfwd(jax.jacfwd(along))(jnp.float32(0)) / length
        damping = jnp.where(curvature + state.damping > 0, state.damping, -2 * curvature)
        distance = descent / jnp.maximum((curvature + damping) * length, 1e-30)

        # Δ: the fall in the loss over the fall that the quadratic model foretold.
        quality = jnp.nan_to_num(2 * (value - along(distance)) / (distance * descent), nan=-1.0)
        raised = damping + (curvature + damping) * (1 - jnp.maximum(quality, -100.0))
        damping = jnp.select([quality >= 0.75, quality < 0.25], [damping / 4, raised], damping)
        damping, moved = damping.clip(1e-15, 1e15).astype(state.damping.dtype), quality >= 0
        state = ConjugateState(
            direction, gradient, damping, (state.moves + moved.astype(jnp.int32)) % len(point), moved
        )
        return unravel(jnp.where(moved, distance * direction, 0.0)), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _conjugate(gradient: Array, state: ConjugateState) -> Array:
    """The next direction; steepest descent after as many moves as parameters, or if it would lead uphill."""
    beta = _dot(gradient, gradient - state.gradient) / -_dot(state.direction, state.gradient)
    direction = beta * state.direction - gradient
    return jnp.where((state.moves > 0) & (_dot(direction, gradient) < 0), direction, -gradient)


def _dot(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision="highest")
