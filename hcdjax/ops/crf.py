"""A two-label dense CRF, after Krähenbühl and Koltun, "Efficient Inference in Fully Connected CRFs with
Gaussian Edge Potentials"."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from hcdjax.ops.filters import blur, blur_radius

# XLA's CPU backend vectorises a line only if its threads get equal shares, and is otherwise five times as slow.
EVENLY_SHARED = 1680  # Has the divisors 1 to 8, 10, 12, 16 and more.


@partial(jax.jit, static_argnames=("iterations", "spatial_sigma"))
def dense_crf(
    score: Array, bands: Array, valid: Array, iterations: int = 5, spatial_sigma: float = 10.0, band_sigma: float = 0.1
) -> Array:
    """The mean-field probability of change: score d [H, W], bands [H, W, C], valid [H, W] → [H, W].

    Each round sets logit Q = logit d + Σ_k K̃_k (2Q − 1) for a spatial and a bilateral Gaussian kernel,
    with K̃ = D^−½ K D^−½ and D the row sums of K. The bilateral sum runs over a fixed quadrature of
    offsets, so the cost is linear in the pixels and in the bands. Invalid pixels come out as NaN.
    """
    features = jnp.moveaxis(jnp.where(valid[..., None], bands / band_sigma, 0.0), -1, 0)
    kernels: list[Callable[[Array], Array]]
    kernels = [partial(blur, sigma=spatial_sigma), _bilateral(features, spatial_sigma)]
    scales = [jnp.where(valid, lax.rsqrt(kernel(valid.astype(score.dtype))), 0.0) for kernel in kernels]
    unary = logit(jnp.clip(jnp.where(valid, score, 0.5), 1e-6, 1 - 1e-6))

    def update(_: Array, belief: Array) -> Array:
        messages = (scale * kernel(scale * (2 * belief - 1)) for kernel, scale in zip(kernels, scales, strict=True))
        return jax.nn.sigmoid(unary + sum(messages))

    return jnp.where(valid, lax.fori_loop(0, iterations, update, jax.nn.sigmoid(unary)), jnp.nan)


def _bilateral(features: Array, sigma: float) -> Callable[[Array], Array]:
    """v [H, W] ↦ Σ_j exp(−‖p_i − p_j‖² / 2σ² − ‖f_i − f_j‖² / 2) v_j, for features f [C, H, W].

    The kernel is computed once for all rounds, and once for both ends of an offset. Rows lie end to end with a
    gap between them, so that an offset is one contiguous slice.
    """
    (height, width), gap = features.shape[1:], blur_radius(sigma)
    used = height * (width + gap)
    length, reach = (size + -size % EVENLY_SHARED for size in (used, gap * (width + gap + 1)))
    offsets, masses = _quadrature(sigma)
    steps = offsets @ np.array([width + gap, 1], np.int32)
    forward = steps[steps > 0]

    def in_line(image: Array) -> Array:
        return jnp.pad(jnp.pad(image, ((0, 0), (0, gap))).ravel(), (reach, reach + length - used))

    def ahead(line: Array, step: Array | int) -> Array:
        return lax.dynamic_slice(line, (reach + step,), (length,), allow_negative_indices=False)

    def weigh(node: tuple[Array, Array]) -> Array:
        """Also on the margin before the line, since a pad here would keep XLA from vectorising."""
        step, mass = node

        def squared_gap(line: Array) -> Array:
            there = lax.dynamic_slice(line, (step,), (reach + length,), allow_negative_indices=False)
            return (line[: reach + length] - there) ** 2

        # XLA's CPU backend fuses a written-out sum, and not a reduction.
        distance = sum(map(squared_gap, lines)) if len(lines) <= 32 else jax.vmap(squared_gap)(lines).sum(axis=0)
        return (mass * jnp.exp(-0.5 * distance)).astype(jnp.float16)  # Off by 1e-5 in the end.

    lines = jax.vmap(in_line)(features)
    weights = lax.map(weigh, (forward, masses[steps > 0]))

    def apply(values: Array) -> Array:
        line = in_line(values)

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            step, weight = node
            to_later, to_earlier = (ahead(weight, start).astype(line.dtype) for start in (0, -step))
            return total + to_later * ahead(line, step) + to_earlier * ahead(line, -step), None

        total = lax.scan(add, masses[steps == 0].sum() * ahead(line, 0), (forward, weights))[0]
        return total[:used].reshape(height, -1)[:, :width]

    return apply


@cache
def _quadrature(sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets [n, 2] that thin out with distance, each with the Gaussian mass of the pixels nearest to it."""
    radius = blur_radius(sigma)
    pixels = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
    distance = np.linalg.norm(pixels, axis=1) / sigma
    spacing = np.ceil(sigma * np.select([distance < 0.25, distance < 0.8, distance < 1.7], [0.1, 0.2, 0.3], 0.5))
    nodes = pixels[(pixels % spacing[:, None] == 0).all(axis=1) & (distance < 2.7)]
    gaps = ((pixels[:, None] - nodes) ** 2).sum(axis=-1)
    nearest = gaps == gaps.min(axis=1, keepdims=True)  # Ties share the mass, which keeps the kernel symmetric.
    masses = np.exp(-0.5 * distance**2) @ (nearest / nearest.sum(axis=1, keepdims=True))
    return nodes.astype(np.int32), masses.astype(np.float32)
