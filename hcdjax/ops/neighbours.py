"""Pairwise distances, and the mean distance to the K-th nearest neighbour without sorting every row.

Points are columns, [C, n], so that each band is contiguous for the vector units.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FEW_BANDS = 10  # Up to here, subtracting band by band is faster than a matrix product.
LEVELS = 254  # A byte's values, less one for the dither and one for all that lies beyond.
GOLDEN_RATIO = (1 + 5**0.5) / 2


def squared_distances(a: Array, b: Array) -> Array:
    """‖a_i − b_j‖²: [C, n], [C, m] → [n, m]."""
    if len(a) <= FEW_BANDS:
        return sum(((u[:, None] - v) ** 2 for u, v in zip(a, b, strict=True)), jnp.float32(0))
    centre = a.mean(axis=1, keepdims=True)  # Centring keeps the expansion below from cancelling.
    a, b = a - centre, b - centre
    left = jnp.vstack([-2 * a, (a**2).sum(axis=0), jnp.ones_like(a[0])])
    right = jnp.vstack([b, jnp.ones_like(b[0]), (b**2).sum(axis=0)])
    return jnp.abs(jnp.matmul(left.T, right, precision=lax.Precision.HIGHEST))  # Rounding may dip below zero.


def at_most(values: Array, limit: float) -> Array:
    """`jnp.minimum` in one instruction, since it need not pass NaN on."""
    return jnp.where(values < limit, values, limit)


def mean_kth_distance(points: Array, valid: Array, share: float) -> Array:
    """The mean distance from a valid point to its K-th nearest, itself included, K = ⌈share·n⌉: [C, n], [n] → []."""
    points, count = points.astype(jnp.float32), valid.sum(dtype=jnp.int32)  # Both searches work on a float32's bits.
    kth_distance = _on_a_line if len(points) == 1 else _by_bisection
    rest = np.float32(1 - share)
    k = count - (count * rest).astype(jnp.int32)
    return jnp.sum(kth_distance(points, valid, k, rest), where=valid) / jnp.maximum(count, 1)


def _on_a_line(points: Array, valid: Array, k: Array, rest: np.float32) -> Array:
    """On a line the k nearest neighbours are a run of the sorted values, so one sort serves all points."""
    values, runs = points[0] - points[0].min(), int(len(valid) * rest) + 1
    # Positive floats sort as their bits do, and XLA sorts integers several times faster.
    ordered = jnp.sort(jnp.where(valid, values, jnp.inf).view(jnp.int32), stable=False).view(jnp.float32)
    ordered = jnp.pad(ordered, (0, runs), constant_values=jnp.inf)
    first, last = ordered[:runs], lax.dynamic_slice(ordered, (jnp.maximum(k - 1, 0),), (runs,))
    return jnp.maximum(values - first[:, None], last[:, None] - values).min(axis=0)


def _by_bisection(points: Array, valid: Array, k: Array, rest: np.float32) -> Array:
    """If k points lie within `radius` of the centre, a point's k-th distance is within `radius` of its own
    distance to the centre. That bracket is rounded to a byte, whose bits are found one by one.

    Each point's levels are offset differently, so that the rounding cancels in the mean, even of equal points.
    """
    share = valid / jnp.maximum(valid.sum(dtype=jnp.int32), 1)
    reach = jnp.where(valid, jnp.linalg.norm(points - (points * share).sum(axis=1, keepdims=True), axis=0), 0.0)
    # Markov's inequality, for the distance and for its square.
    radius = jnp.minimum((share * reach).sum() / rest, jnp.sqrt((share * reach**2).sum() / rest))
    step = 2 * radius / LEVELS
    lowest = reach - radius - step * (np.arange(len(valid)) * GOLDEN_RATIO % 1).astype(np.float32)
    distances = jnp.sqrt(squared_distances(points, points)) + jnp.where(valid, 0.0, jnp.inf)[:, None]
    levels = _nearest_byte((distances - lowest) * (1 / jnp.maximum(step, 1e-30)))

    def set_bit(index: Array, level: Array) -> Array:
        higher = level + (jnp.uint8(128) >> index.astype(jnp.uint8))
        return jnp.where(_count_below(levels, higher) < k, higher, level)

    return lowest + step * lax.fori_loop(0, 8, set_bit, jnp.zeros(len(valid), jnp.uint8))


def _nearest_byte(values: Array) -> Array:
    """Adding 2²³ leaves the rounded value in a float's lowest bits, which is far faster than a conversion."""
    clipped = at_most(jnp.where(values > 0, values, 0.0), 255.0)
    return lax.bitcast_convert_type(clipped + 2.0**23, jnp.uint32).astype(jnp.uint8)


def _count_below(values: Array, limit: Array) -> Array:
    """How many rows of `values` [n, m] are under `limit` [m], column by column.

    XLA's CPU backend vectorises two rounds of written-out sums far better than one reduction.
    """
    slabs = max(size for size in range(1, 25) if len(values) % size == 0)
    below = ((slab < limit).astype(jnp.uint8) for slab in values.reshape(slabs, -1, values.shape[1]))
    rows = sum(below, jnp.uint8(0))
    return sum((row.astype(jnp.int32) for row in rows), jnp.int32(0)) if len(rows) <= 32 else rows.sum(axis=0)
