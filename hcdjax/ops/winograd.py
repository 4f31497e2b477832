"""A 3×3 convolution and its kernel gradient with a quarter of the multiplications.

This is F(4×4, 3×3) of Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks": each 4×4 block of the
output is Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A, for the kernel g and the 6×6 block d around it. In float32 the error is about
1e-5 of the largest value. Narrower floats are too coarse for it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_POINTS = np.array([0, 1, -1, 2, -2])  # The polynomials are evaluated here and at infinity.


def _evaluation(terms: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


# Each matrix acts along both axes of a flattened block.
A, B, G = (np.kron(m, m).astype(np.float32) for m in (_evaluation(4), np.linalg.inv(_evaluation(6)), _evaluation(3)))


def convolve(images: Array, kernel: Array) -> Array:
    """With zero padding: [N, H, W, Cin], [3, 3, Cin, Cout] → [N, H, W, Cout]."""
    count, height, width, inputs = images.shape
    rows, cols = -(-height // 4), -(-width // 4)
    products = _transform(B.T, _blocks(images, 6)) @ _transform(G, kernel.reshape(9, inputs, -1))
    blocks = _transform(A.T, products).reshape(4, 4, count * rows, cols, -1)
    return blocks.transpose(2, 0, 3, 1, 4).reshape(count, 4 * rows, 4 * cols, -1)[:, :height, :width]


def kernel_gradient(images: Array, cotangent: Array) -> Array:
    """[N, H, W, Cin], [N, H, W, Cout] → [3, 3, Cin, Cout]."""
    products = jnp.einsum("pbi,pbo->pio", _transform(B.T, _blocks(images, 6)), _transform(A, _blocks(cotangent, 4)))
    return _transform(G.T, products).reshape(3, 3, *products.shape[1:])


def _transform(matrix: np.ndarray, blocks: Array) -> Array:
    return jnp.tensordot(matrix, blocks, axes=1)


def _blocks(images: Array, side: int) -> Array:
    """The block of this side around each 4×4 one: [N, H, W, C] → [side², blocks, C]."""
    count, height, width, channels = images.shape
    margin, bottom, right = (side - 4) // 2, height + -height % 4, width + -width % 4
    padded = jnp.pad(images, ((0, 0), (margin, margin + bottom - height), (margin, margin + right - width), (0, 0)))
    # Stacked slices stay plain copies, where XLA's gather and transpose work out an index for every number.
    slices = [
        lax.slice(padded, (0, row, col, 0), (count, row + bottom - 3, col + right - 3, channels), (1, 4, 4, 1))
        for row, col in np.ndindex(side, side)
    ]
    return jnp.stack(slices).reshape(side**2, -1, channels)
