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

from hcdjax.ops.derivatives import with_pullback


def recomputed(function: Callable[[Any, Any], tuple[Any, Any]], floats: Any, others: Any) -> tuple[Any, Any]:
    """`function(floats, others)`, which keeps only its arguments for the gradient by `floats`.

    The function gives its output and auxiliary values, which are not differentiated.
    """

    def forward(floats: Any, others: Any) -> tuple[Any, Any]:
        return _in_one_piece(floats, lambda: function(floats, others))

    def pullback(floats: Any, others: Any, cotangent: Any) -> Any:
        return _in_one_piece(cotangent, lambda: jax.vjp(lambda x: function(x, others)[0], floats)[1](cotangent)[0])

    return with_pullback(forward, pullback)(floats, others)


def _in_one_piece(awaited: Any, compute: Callable[[], Any]) -> Any:
    """`compute()`, once `awaited` is known. If that begins with NaN, so does all of the result."""
    compute = jax.jit(compute, inline=True)  # Traced once.
    spoilt = partial(
        jax.tree.map,
        lambda x: jnp.full_like(x, jnp.nan if jnp.issubdtype(x.dtype, jnp.inexact) else 0),
        jax.eval_shape(compute),
    )
    return lax.cond(jnp.isnan(jnp.ravel(jax.tree.leaves(awaited)[0])[0]), spoilt, compute)
