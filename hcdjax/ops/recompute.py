"""`jax.checkpoint`, in a form that XLA's CPU backend cannot undo.

That backend merges the second forward pass of `jax.checkpoint` into the first, and interleaves independent passes, so
that all their activations are alive at once. It does neither across a conditional.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def recomputed(function: Callable[[Any, Any], Any], floats: Any, others: Any) -> Any:
    """`function(floats, others)`, which keeps only its arguments for the gradient by `floats`."""
    return _in_one_piece(floats, lambda: function(floats, others))


def _backward(function: Callable[[Any, Any], Any], arguments: tuple[Any, Any], cotangent: Any) -> tuple[Any, None]:
    floats, others = arguments
    return _in_one_piece(cotangent, lambda: jax.vjp(lambda x: function(x, others), floats)[1](cotangent)[0]), None


recomputed.defvjp(lambda function, *arguments: (recomputed.fun(function, *arguments), arguments), _backward)


def _in_one_piece(awaited: Any, compute: Callable[[], Any]) -> Any:
    """`compute()`, once `awaited` is known. If that begins with NaN, so does all of the result."""
    compute = jax.jit(compute, inline=True)  # Traced once.
    spoilt = partial(jax.tree.map, lambda x: jnp.full_like(x, jnp.nan), jax.eval_shape(compute))
    return lax.cond(jnp.isnan(jax.tree.leaves(awaited)[0].ravel()[0]), spoilt, compute)
