"""Weighted, ridge-regularised canonical correlation analysis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

BLOCK_ROWS = 1024


class CCA(NamedTuple):
    """The K = min(Cx, Cy) canonical pairs, most correlated first."""

    correlations: Array  # [K]
    x_weights: Array  # U, [Cx, K]
    y_weights: Array  # V, [Cy, K]
    x_mean: Array  # [Cx]
    y_mean: Array  # [Cy]
    total: Array  # Σρ², a scalar

    def project(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The canonical variates: [..., Cx], [..., Cy] → [..., K] twice."""
        x, y = x - jnp.broadcast_to(self.x_mean, x.shape), y - jnp.broadcast_to(self.y_mean, y.shape)
        return _dot(x, self.x_weights), _dot(y, self.y_weights)


def weighted_cca(x: Array, y: Array, weights: Array | None = None, ridge: float = 1e-4) -> CCA:
    """Canonical correlation analysis of paired, weighted rows.

    The SVD of R = (Σxx + rI)^−½ Σxy (Σyy + rI)^−½: equation 2 of Figari Tomenotti et al., "Heterogeneous
    Change Detection with Self-Supervised Deep Canonically Correlated Autoencoders".

    Gradients stay finite where correlations coincide: whitening is by Cholesky factors, and `total` is ‖R‖²_F. The
    canonical directions are not unique there, and their gradients leave out any rotation among equal ones.

    Args:
        x, y: [n, Cx] and [n, Cy].
        weights: [n], how much each row counts. A row of weight zero may hold NaN.
        ridge: r.

    Returns:
        The K = min(Cx, Cy) canonical pairs, most correlated first.
    """
    x, y = (jnp.asarray(rows, jnp.result_type(float) if rows.dtype.kind in "biu" else None) for rows in (x, y))
    weights = jnp.ones(len(x), x.dtype) if weights is None else jnp.asarray(weights, x.dtype)
    if x.ndim != 2 or y.ndim != 2 or not x.shape[:1] == y.shape[:1] == weights.shape:
        raise ValueError(f"Expected [n, Cx], [n, Cy] and [n], not {x.shape}, {y.shape} and {weights.shape}.")
    x, y = (jnp.where((weights == 0)[:, None] & ~jnp.isfinite(rows), 0.0, rows) for rows in (x, y))
    share = weights / jnp.maximum(weights.sum(), 1e-30)
    x_mean, y_mean = (_sum_of_products(share[:, None], rows)[0] for rows in (x, y))
    x, y = x - x_mean[None], y - y_mean[None]

    def covariance(a: Array, b: Array) -> Array:
        return _sum_of_products(a * share[:, None], b)

    def root(a: Array) -> Array:
        matrix = covariance(a, a)
        # The relative part outweighs rounding, which a small ridge does not for large duplicate bands.
        return jnp.linalg.cholesky(matrix + jnp.diag(ridge + 2e-6 * jnp.diag(matrix)))

    x_root, y_root = root(x), root(y)
    whitened = solve_triangular(x_root, solve_triangular(y_root, covariance(y, x), lower=True).T, lower=True)
    left, _, right = _svd(whitened)
    return CCA(
        correlations=(left * _dot(whitened, right)).sum(axis=0),
        x_weights=solve_triangular(x_root.T, left),
        y_weights=solve_triangular(y_root.T, right),
        x_mean=x_mean,
        y_mean=y_mean,
        total=(whitened**2).sum(),
    )


@jax.custom_jvp
def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U [A, K], the singular values [K] and V [B, K] of a matrix [A, B]."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right.T


@_svd.defjvp
def _svd_jvp(arguments: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """The usual derivative, without the terms that divide by the gap between equal singular values."""
    left, values, right = _svd(*arguments)
    row = values[None]

    def reciprocal(gaps: Array) -> Array:
        is_clear = jnp.abs(gaps) > 8 * jnp.finfo(gaps.dtype).eps * values[0] ** 2
        return jnp.where(is_clear, 1 / jnp.where(is_clear, gaps, 1.0), 0.0)

    def of_vectors(own: Array, moved: Array) -> Array:
        within = _dot(own.T, moved)
        rotation = reciprocal(row**2 - row.T**2) * (within * row + row.T * within.T)
        return _dot(own, rotation) + (moved - _dot(own, within)) * row * reciprocal(row**2)

    forward, backward = _dot(tangents[0], right), _dot(tangents[0].T, left)
    return (left, values, right), (of_vectors(left, forward), (left * forward).sum(axis=0), of_vectors(right, backward))


def _sum_of_products(a: Array, b: Array) -> Array:
    """aᵀb for [n, A] and [n, B], in blocks. The rounding of one long sum would outweigh the ridge."""
    rows = min(len(a), BLOCK_ROWS)
    a, b = (jnp.pad(each, ((0, -len(each) % rows), (0, 0))).reshape(-1, rows, each.shape[1]) for each in (a, b))
    return _dot(a.swapaxes(1, 2), b).sum(axis=0)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
