"""Weighted, ridge-regularised canonical correlation analysis."""

from typing import NamedTuple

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
        return _dot(x - self.x_mean, self.x_weights), _dot(y - self.y_mean, self.y_weights)


def weighted_cca(x: Array, y: Array, weights: Array | None = None, ridge: float = 1e-4) -> CCA:
    """CCA of paired rows x [n, Cx] and y [n, Cy], row i counting `weights[i]` times.

    The SVD of R = (Σxx + rI)^−½ Σxy (Σyy + rI)^−½: equation 2 of Figari Tomenotti et al., "Heterogeneous
    Change Detection with Self-Supervised Deep Canonically Correlated Autoencoders".

    `total` and `correlations` have finite gradients even where eigenvalues coincide: whitening is by
    Cholesky factors, and `total` is ‖R‖²_F. The singular vectors, which are not unique there, are held
    constant, so the projections pass gradients through the whitening and the means alone.
    """
    weights = jnp.ones(len(x)) if weights is None else weights
    if x.ndim != 2 or y.ndim != 2 or not x.shape[:1] == y.shape[:1] == weights.shape:
        raise ValueError(f"Expected [n, Cx], [n, Cy] and [n], not {x.shape}, {y.shape} and {weights.shape}.")
    share = weights / jnp.maximum(weights.sum(), 1e-30)
    x_mean, y_mean = (_sum_of_products(share[:, None], rows)[0] for rows in (x, y))
    x, y = x - x_mean, y - y_mean

    def covariance(a: Array, b: Array) -> Array:
        return _sum_of_products(a * share[:, None], b)

    def root(a: Array) -> Array:
        matrix = covariance(a, a)
        # The relative part outweighs rounding, which a small ridge does not for large duplicate bands.
        return jnp.linalg.cholesky(matrix + jnp.diag(ridge + 2e-6 * jnp.diag(matrix)))

    x_root, y_root = root(x), root(y)
    whitened = solve_triangular(x_root, solve_triangular(y_root, covariance(y, x), lower=True).T, lower=True)
    left, _, right = jnp.linalg.svd(lax.stop_gradient(whitened), full_matrices=False)
    return CCA(
        correlations=(left * _dot(whitened, right.T)).sum(axis=0),
        x_weights=solve_triangular(x_root.T, left),
        y_weights=solve_triangular(y_root.T, right.T),
        x_mean=x_mean,
        y_mean=y_mean,
        total=(whitened**2).sum(),
    )


def _sum_of_products(a: Array, b: Array) -> Array:
    """aᵀb for [n, A] and [n, B], in blocks. The rounding of one long sum would outweigh the ridge."""
    rows = min(len(a), BLOCK_ROWS)
    a, b = (jnp.pad(each, ((0, -len(each) % rows), (0, 0))).reshape(-1, rows, each.shape[1]) for each in (a, b))
    return _dot(a.swapaxes(1, 2), b).sum(axis=0)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
