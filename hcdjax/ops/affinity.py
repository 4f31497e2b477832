"""Affinity matrices, and the change prior and crossmodal distances built on them.

Equations are those of Luppino et al., "Deep Image Translation with an Affinity-Based Change Prior for
Unsupervised Multimodal Change Detection", unless a docstring says otherwise.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

STEP_BYTES = 2**29  # Of an accelerator's memory, for the windows that the prior takes at once.
BYTES_PER_PAIR = 16  # Of pixels in a window: each date's distances, their change, and the search for the width.
FEW_BANDS = 10  # Up to here, subtracting band by band is faster than a matrix product.
LEVELS = 254  # A byte's values, less one for the dither and one for all that lies beyond.
GOLDEN_RATIO = (1 + 5**0.5) / 2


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


def _exponents(points: Array, valid: Array, neighbour_share: float = 0.75) -> Array:
    """d_ij² / h²: [C, n], [n] → [n, n]."""
    width = mean_kth_distance(points, valid, neighbour_share)
    return squared_distances(points, points) * (1 / jnp.where(width > 0, width, 1.0) ** 2)


def _decay(u: Array) -> Array:
    """exp(−u) for u ≥ 0 within 1e-4, in a quarter of the operations: a least-squares cubic to the eighth power."""
    u = at_most(u, 12.0)
    return (1 + u * (-0.12491438 + u * (0.00765667 - u * 0.00025245))) ** 8


@partial(jax.jit, static_argnums=(3, 4), inline=True)  # Traced once for both kinds of device.
def _window_prior(x: Array, y: Array, valid: Array, frobenius: bool, neighbour_share: float) -> Array:
    """α_i = mean_j |A^X_ij − A^Y_ij|, equation 3: [Cx, n], [Cy, n], [n] → [n]."""
    change = jnp.abs(_decay(_exponents(x, valid, neighbour_share)) - _decay(_exponents(y, valid, neighbour_share)))
    share = (valid / valid.sum()).astype(change.dtype)
    mean = partial(jnp.matmul, share, precision=lax.Precision.HIGHEST)  # Faster than a reduction.
    return jnp.full(len(valid), jnp.sqrt(mean(mean(change**2)))) if frobenius else mean(change)


@partial(jax.jit, static_argnames=("window", "stride", "frobenius", "neighbour_share"))
def affinity_prior(
    x: ArrayLike,
    y: ArrayLike,
    window: int = 20,
    stride: int = 5,
    valid: ArrayLike | None = None,
    frobenius: bool = False,
    neighbour_share: float = 0.75,
) -> Array:
    """The change prior α at one scale, algorithm 1: [H, W] or [H, W, C] twice → [H, W] in [0, 1].

    Windows start every `stride` pixels and a last one lies flush with the edge, so all pixels are covered.
    A CPU takes them one by one and an accelerator many at once, both in bounded memory. Pixels that are not
    finite, or outside `valid` [H, W], take no part and come out as NaN. With `frobenius`, each pixel of a window
    gets ‖A^X − A^Y‖_F / n, the older prior that the paper calls PC. `neighbour_share` is K / n for the width.
    """
    x, y = (jnp.atleast_3d(jnp.asarray(image, jnp.float32)) for image in (x, y))
    if x.ndim != 3 or y.ndim != 3 or x.shape[:2] != y.shape[:2]:
        raise ValueError(f"The images must be [H, W] or [H, W, C] of one size, not {x.shape} and {y.shape}.")
    if not 1 <= stride <= window:
        raise ValueError(f"The stride must lie between 1 and the window, {window}, not at {stride}.")
    if not 0 < neighbour_share < 1:
        raise ValueError(f"The neighbour_share must lie between 0 and 1, not at {neighbour_share}.")
    usable = jnp.isfinite(x).all(-1) & jnp.isfinite(y).all(-1) & (True if valid is None else valid)
    height, width = (min(window, length) for length in usable.shape)
    planes = jnp.moveaxis(x, -1, 0), jnp.moveaxis(y, -1, 0), usable[None]

    def at(corner: Array) -> Array:
        """A window's α, and ones to count it by: [2, h, w]."""
        xs, ys, (mask,) = (_cut(image, corner, (height, width)).reshape(-1, height * width) for image in planes)
        xs, ys = _from_first(xs, mask), _from_first(ys, mask)  # Inside the `cond`, XLA would redo it for every pair.
        prior = partial(_window_prior, xs, ys, mask, frobenius, neighbour_share)
        alpha = lax.cond(mask.any(), prior, lambda: jnp.zeros_like(xs[0]))
        return jnp.stack([alpha, jnp.ones_like(alpha)]).reshape(2, height, width)

    starts = [np.union1d(np.arange(0, last, stride), last) for last in np.subtract(x.shape[:2], (height, width))]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2).astype(np.int32)
    at_once = max(STEP_BYTES // (BYTES_PER_PAIR * (height * width) ** 2), 1)
    sums = lax.platform_dependent(
        jnp.zeros((2, *usable.shape), jnp.float32),
        cpu=partial(_add_one_by_one, at, corners),
        default=partial(_add_in_groups, at, corners, at_once),
    )
    return jnp.where(usable, sums[0] / sums[1], jnp.nan)


def _cut(planes: Array, corner: Array, shape: tuple[int, ...]) -> Array:
    return lax.dynamic_slice(planes, (np.int32(0), *corner), (len(planes), *shape))


def _add_one_by_one(at: Callable[[Array], Array], corners: np.ndarray, sums: Array) -> Array:
    """Adds `at(corner)` [K, h, w] to `sums` [K, H, W] at each corner [n, 2]. One window stays in a CPU's cache."""

    def add(sums: Array, corner: Array) -> tuple[Array, None]:
        values = at(corner)
        return lax.dynamic_update_slice(
            sums, _cut(sums, corner, values.shape[1:]) + values, (np.int32(0), *corner)
        ), None

    return lax.scan(add, sums, jnp.asarray(corners))[0]


def _add_in_groups(at: Callable[[Array], Array], corners: np.ndarray, most: int, sums: Array) -> Array:
    """The same, with up to `most` windows a step."""
    steps = -(-len(corners) // most)
    # Corners beyond the edge fill up the last group, and the scatter drops them.
    groups = np.pad(corners, ((0, -len(corners) % steps), (0, 0)), constant_values=max(sums.shape))
    layout = lax.ScatterDimensionNumbers((1, 2, 3), inserted_window_dims=(), scatter_dims_to_operand_dims=(1, 2))

    def add(sums: Array, group: Array) -> tuple[Array, None]:
        return lax.scatter_add(sums, group, jax.vmap(at)(group), layout, mode="drop"), None

    return lax.scan(add, sums, jnp.asarray(groups.reshape(steps, -1, 2)))[0]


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
    # A run moves on while the value beyond it is nearer than its first.
    start = jnp.searchsorted(ordered[:runs] + lax.dynamic_slice(ordered, (k,), (runs,)), 2 * values)
    return jnp.maximum(values - ordered[start], ordered[start + k - 1] - values)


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
