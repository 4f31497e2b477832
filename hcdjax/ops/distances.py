"""Distances between points, and the kernel width that the K-th nearest neighbours give. Points are columns, [C, n]."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FEW_BANDS = 10  # Up to here, subtracting band by band is faster than a matrix product.
LEVELS = 254  # A byte's values, less one for the dither and one for all that lies beyond.
GOLDEN_RATIO = (1 + 5**0.5) / 2


def safe_sqrt(squares: Array) -> Array:
    """The square root, with a gradient of zero where it has none: at zero."""
    return jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))


def safe_norm(vectors: Array) -> Array:
    """The length of each vector, with a gradient of zero at zero: [..., C] → [...]."""
    return safe_sqrt((vectors**2).sum(axis=-1))


def squared_distances(a: Array, b: Array) -> Array:
    """‖a_i − b_j‖²: [C, n], [C, m] → [n, m]."""
    if len(a) <= FEW_BANDS:
        return sum(((u[:, None] - v[None]) ** 2 for u, v in zip(a, b, strict=True)), jnp.zeros((), a.dtype))
    centre = a.mean(axis=1, keepdims=True)  # Centring keeps the expansion below from cancelling.
    a, b = a - centre, b - centre
    left = jnp.vstack([-2 * a, (a**2).sum(axis=0), jnp.ones_like(a[0])])
    right = jnp.vstack([b, jnp.ones_like(b[0]), (b**2).sum(axis=0)])
    return jnp.abs(jnp.matmul(left.T, right, precision=lax.Precision.HIGHEST))  # Rounding may dip below zero.


def at_most(values: Array, limit: float) -> Array:
    """`jnp.minimum` in one instruction, since it need not pass NaN on."""
    return jnp.where(values < limit, values, limit)


def exact_kernel_width(points: Array, valid: Array, share: float) -> Array:
    """The mean distance from a valid point to its K-th nearest, itself included, K = ⌈share·n⌉: [C, n], [n] → []."""
    points = points.astype(jnp.float64 if points.dtype == jnp.float64 else jnp.float32)
    squares = squared_distances(points, points)
    count, k = _neighbour_counts(valid, share)
    # Positive floats are ordered as their bits are, so the K-th smallest is found bit by bit, without a sort.
    width = jnp.finfo(squares.dtype).bits
    bits = lax.bitcast_convert_type(jnp.where(valid[:, None], lax.stop_gradient(squares), jnp.inf), f"int{width}")

    def set_bit(index: Array, kth: Array) -> Array:
        higher = kth + (jnp.array(2 ** (width - 2), bits.dtype) >> index.astype(bits.dtype))
        return jnp.where(_count_below(bits, higher) < k, higher, kth)

    # Neighbours at equal distances share the gradient.
    is_kth = (bits == lax.fori_loop(0, width - 1, set_bit, jnp.zeros(len(valid), bits.dtype))[None]).astype(
        points.dtype
    )
    distances = safe_sqrt((is_kth * squares).sum(axis=0) / jnp.maximum(is_kth.sum(axis=0), 1))
    return jnp.sum(distances, where=valid) / jnp.maximum(count, 1).astype(points.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def fast_kernel_width(points: Array, valid: Array, share: float) -> Array:
    """`exact_kernel_width` within about 1e-3, in float32."""
    points = points.astype(jnp.float32)  # Both searches work on a float32's bits.
    kth_distance, (count, k) = _on_a_line if len(points) == 1 else _by_bisection, _neighbour_counts(valid, share)
    distances = kth_distance(points, valid, k, np.float32(1 - share))
    return jnp.sum(distances, where=valid) / jnp.maximum(count, 1).astype(jnp.float32)


@fast_kernel_width.defjvp
def _fast_width_jvp(share: float, arguments: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Rounding to bytes has no useful derivative, so the width changes in proportion to the exact one."""
    width = fast_kernel_width(*arguments, share)
    exact, tangent = jax.jvp(
        lambda points: exact_kernel_width(points, arguments[1], share), arguments[:1], tangents[:1]
    )
    return width, width * (tangent / jnp.where(exact > 0, exact, 1.0)).astype(width.dtype)


def _neighbour_counts(valid: Array, share: float) -> tuple[Array, Array]:
    """n and K."""
    count = valid.sum(dtype=jnp.int32)
    return count, count - (count.astype(jnp.float32) * np.float32(1 - share)).astype(jnp.int32)


def _on_a_line(points: Array, valid: Array, k: Array, rest: np.float32) -> Array:
    """On a line the k nearest neighbours are a run of the sorted values, so one sort serves all points."""
    values, runs = points[0] - points[0].min(), int(len(valid) * rest) + 1
    # Positive floats sort as their bits do, and XLA sorts integers several times faster.
    ordered = jnp.sort(jnp.where(valid, values, jnp.inf).view(jnp.int32), stable=False).view(jnp.float32)
    ordered = jnp.pad(ordered, (0, runs), constant_values=jnp.inf)
    # A run moves on while the value beyond it is nearer than its first.
    start = jnp.searchsorted(ordered[:runs] + lax.dynamic_slice(ordered, (k,), (runs,)), 2 * values)
    return jnp.maximum(values - ordered[start], ordered[start + k - 1] - values)


def _by_bisection(points: Array, valid: Array, k: Array, rest: np.float32) -> Array:
    """If k points lie within `radius` of the centre, a point's k-th distance is within `radius` of its own
    distance to the centre. That bracket is rounded to a byte, whose bits are found one by one.

    Each point's levels are offset differently, so that the rounding cancels in the mean, even of equal points.
    """
    share = valid.astype(jnp.float32) / jnp.maximum(valid.sum(dtype=jnp.int32), 1).astype(jnp.float32)
    reach = jnp.where(valid, jnp.linalg.norm(points - (points * share[None]).sum(axis=1, keepdims=True), axis=0), 0.0)
    # Markov's inequality, for the distance and for its square.
    radius = jnp.minimum((share * reach).sum() / rest, jnp.sqrt((share * reach**2).sum() / rest))
    step = 2 * radius / LEVELS
    lowest = reach - radius - step * (np.arange(len(valid)) * GOLDEN_RATIO % 1).astype(np.float32)
    distances = jnp.sqrt(squared_distances(points, points)) + jnp.where(valid, 0.0, jnp.inf)[:, None]
    levels = _nearest_byte((distances - lowest[None]) * (1 / jnp.maximum(step, 1e-30)))

    def set_bit(index: Array, level: Array) -> Array:
        higher = level + (jnp.uint8(128) >> index.astype(jnp.uint8))
        return jnp.where(_count_below(levels, higher) < k, higher, level)

    return lowest + step * lax.fori_loop(0, 8, set_bit, jnp.zeros(len(valid), jnp.uint8)).astype(jnp.float32)


def _nearest_byte(values: Array) -> Array:
    """Adding 2²³ leaves the rounded value in a float's lowest bits, which is far faster than a conversion."""
    clipped = at_most(jnp.where(values > 0, values, 0.0), 255.0)
    return lax.bitcast_convert_type(clipped + 2.0**23, jnp.uint32).astype(jnp.uint8)


def _count_below(values: Array, limit: Array) -> Array:
    """How many rows of `values` [n, m] are under `limit` [m], column by column.

    XLA's CPU backend vectorises two rounds of written-out sums far better than one reduction.
    """
    slabs = max(size for size in range(1, 25) if len(values) % size == 0)
    below = ((slab < limit[None]).astype(jnp.uint8) for slab in values.reshape(slabs, -1, values.shape[1]))
    rows = sum(below, jnp.uint8(0))
    return (
        sum((row.astype(jnp.int32) for row in rows), jnp.int32(0))
        if len(rows) <= 32
        else rows.sum(axis=0, dtype=jnp.int32)
    )
