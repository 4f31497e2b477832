"""Affinity matrices, and the change prior and crossmodal distances built on them.

Equations are those of Luppino et al., "Deep Image Translation with an Affinity-Based Change Prior for
Unsupervised Multimodal Change Detection", unless a docstring says otherwise.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hcdjax.ops.neighbours import at_most, mean_kth_distance, squared_distances


def affinity_matrix(pixels: Array, valid: Array | None = None) -> Array:
    """A_ij = exp(−d_ij² / h²), equation 1: [n, C] → [n, n].

    The width h is the mean distance to the K-th nearest neighbour, K = ¾n, or 1 where that is zero.
    Pixels outside `valid` [n] do not touch h, and their rows and columns are zero.
    """
    valid = jnp.ones(len(pixels), bool) if valid is None else valid
    return jnp.where(valid[:, None] & valid, jnp.exp(-_exponents(_from_first(pixels.T, valid), valid)), 0.0)


def _from_first(points: Array, valid: Array) -> Array:
    """Points [C, n] as seen from the first valid one, so that those of a flat patch are exactly zero."""
    return jnp.where(valid, points - points[:, valid.argmax(), None], 0.0)


def _exponents(points: Array, valid: Array) -> Array:
    """d_ij² / h²: [C, n], [n] → [n, n]."""
    width = mean_kth_distance(points, valid)
    return squared_distances(points, points) * (1 / jnp.where(width > 0, width, 1.0) ** 2)


def _decay(u: Array) -> Array:
    """exp(−u) for u ≥ 0 within 1e-4, in a quarter of the operations: a least-squares cubic to the eighth power."""
    u = at_most(u, 12.0)
    return (1 + u * (-0.12491438 + u * (0.00765667 - u * 0.00025245))) ** 8


def _window_prior(x: Array, y: Array, valid: Array, frobenius: bool) -> Array:
    """α_i = mean_j |A^X_ij − A^Y_ij|, equation 3: [Cx, n], [Cy, n], [n] → [n]."""
    change = jnp.abs(_decay(_exponents(x, valid)) - _decay(_exponents(y, valid)))
    mean = partial(jnp.matmul, valid / valid.sum(), precision=lax.Precision.HIGHEST)  # Faster than a reduction.
    return jnp.full(len(valid), jnp.sqrt(mean(mean(change**2)))) if frobenius else mean(change)


@partial(jax.jit, static_argnames=("window", "stride", "frobenius"))
def affinity_prior(
    x: ArrayLike,
    y: ArrayLike,
    window: int = 20,
    stride: int = 5,
    valid: ArrayLike | None = None,
    frobenius: bool = False,
) -> Array:
    """The change prior α at one scale, algorithm 1: [H, W] or [H, W, C] twice → [H, W] in [0, 1].

    Windows start every `stride` pixels and a last one lies flush with the edge, so all pixels are covered.
    They are visited one by one, so memory is bounded. Pixels that are not finite, or outside `valid`
    [H, W], take no part and come out as NaN. With `frobenius`, each pixel of a window gets ‖A^X − A^Y‖_F / n,
    the older prior that the paper calls PC.
    """
    x, y = (jnp.atleast_3d(jnp.asarray(image, jnp.float32)) for image in (x, y))
    if x.ndim != 3 or y.ndim != 3 or x.shape[:2] != y.shape[:2]:
        raise ValueError(f"The images must be [H, W] or [H, W, C] of one size, not {x.shape} and {y.shape}.")
    if not 1 <= stride <= window:
        raise ValueError(f"The stride must lie between 1 and the window, {window}, not at {stride}.")
    usable = jnp.isfinite(x).all(-1) & jnp.isfinite(y).all(-1) & (True if valid is None else valid)
    height, width = (min(window, length) for length in usable.shape)
    planes = jnp.moveaxis(x, -1, 0), jnp.moveaxis(y, -1, 0), usable[None]

    def add_window(sums: Array, corner: Array) -> tuple[Array, None]:
        def cut(image: Array) -> Array:
            return lax.dynamic_slice(image, (0, *corner), (len(image), height, width))

        xs, ys, (mask,) = (cut(image).reshape(-1, height * width) for image in planes)
        xs, ys = _from_first(xs, mask), _from_first(ys, mask)  # Inside the `cond`, XLA would redo it for every pair.
        alpha = lax.cond(mask.any(), lambda: _window_prior(xs, ys, mask, frobenius), lambda: 0.0 * mask)
        update = jnp.stack(
            [alpha, jnp.ones_like(alpha)],
        ).reshape(2, height, width)
        return lax.dynamic_update_slice(sums, cut(sums) + update, (0, *corner)), None

    starts = [np.union1d(np.arange(0, last, stride), last) for last in np.subtract(x.shape[:2], (height, width))]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2)
    sums, _ = lax.scan(add_window, jnp.zeros((2, *usable.shape)), jnp.asarray(corners))
    return jnp.where(usable, sums[0] / sums[1], jnp.nan)


def crossmodal_distance(affinity_x: Array, affinity_y: Array) -> Array:
    """D_ij = ‖A^X_i − A^Y_j‖ / √n: [n, n] twice → [n, n] in [0, 1], by one matrix product.

    Equation 11 of Luppino et al., "Code-Aligned Autoencoders for Unsupervised Change Detection in
    Multimodal Remote Sensing Images".
    """
    if affinity_x.shape != affinity_y.shape:
        raise ValueError(f"The affinity matrices differ in shape: {affinity_x.shape}, {affinity_y.shape}.")
    squared = squared_distances(affinity_x.T, affinity_y.T) / affinity_x.shape[1]
    # The inner `where` keeps the gradient finite at zero.
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1.0)), 0.0)
