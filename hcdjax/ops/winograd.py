"""A 3×3 convolution and its kernel gradient with a quarter of the multiplications.

This is F(4×4, 3×3) of Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks": each 4×4 block of the
output is Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A, for the kernel g and the 6×6 block d around it. In float32 the error is about
1e-5 of the largest value. Narrower floats are too coarse for it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_POINTS = np.array([0, 1, -1, 2, -2])  # The polynomials are evaluated here and at infinity.


def _evaluation(terms: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


A, B, G = (m.round(12).astype(np.float32) for m in (_evaluation(4), np.linalg.inv(_evaluation(6)), _evaluation(3)))


def convolve(images: Array, kernel: Array) -> Array:
    """With zero padding: [N, H, W, Cin], [3, 3, Cin, Cout] → [N, H, W, Cout]."""
    count, height, width, inputs = images.shape
    rows, cols = -(-height // 4), -(-width // 4)
    products = _transformed_blocks(B.T, images) @ jnp.einsum("cj,ri,ijxy->crxy", G, G, kernel).reshape(36, inputs, -1)
    half = jnp.tensordot(A.T, products.reshape(6, 6, count * rows, cols, -1), axes=1)
    blocks = _mix(A.T, [half[:, row] for row in range(6)])
    return blocks.transpose(2, 0, 3, 1, 4).reshape(count, 4 * rows, 4 * cols, -1)[:, :height, :width]


def kernel_gradient(images: Array, cotangent: Array) -> Array:
    """[N, H, W, Cin], [N, H, W, Cout] → [3, 3, Cin, Cout]."""
    products = jnp.einsum("pbx,pby->pxy", _transformed_blocks(B.T, images), _transformed_blocks(A, cotangent))
    return jnp.einsum("cj,ri,crxy->ijxy", G, G, products.reshape(6, 6, *products.shape[1:]))


def _transformed_blocks(matrix: np.ndarray, images: Array) -> Array:
    """M d Mᵀ, column by column, for the block d around each 4×4 one: [6, side], [N, H, W, C] → [36, blocks, C]."""
    (_, height, width, channels), side = images.shape, matrix.shape[1]
    margin = (side - 4) // 2
    padded = jnp.pad(images, ((0, 0), (margin, margin + -height % 4), (margin, margin + -width % 4), (0, 0)))

    def taps(array: Array, axis: int) -> list[Array]:
        """Slices stay plain copies, where XLA's gather and transpose work out an index for every number."""
        return [lax.slice_in_dim(array, i, array.shape[axis] - side + i + 1, 4, axis) for i in range(side)]

    half = jnp.tensordot(matrix, jnp.stack(taps(padded, 1)), axes=1)
    return _mix(matrix, taps(half, 3)).reshape(36, -1, channels)


def _mix(matrix: np.ndarray, arrays: Sequence[Array]) -> Array:
    """`matrix @ arrays`, written out. XLA would fuse two of these and repeat the first, so one side is a product."""
    return jnp.stack([sum(weight * x for weight, x in zip(row, arrays, strict=True) if weight) for row in matrix])
