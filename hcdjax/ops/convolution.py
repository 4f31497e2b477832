"""A same-size convolution that is fast on the CPU.

A wide 3×3 one takes a quarter of the multiplications or less by Winograd's F(m×m, 3×3), as in Lavin and Gray, "Fast
Algorithms for Convolutional Neural Networks": each m×m block of the output is Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A, for the kernel
g and the n×n block d around it, n = m + 2. In float32 the error is about 1e-5 of the largest value. Narrower floats
are too coarse for it, and it is not used under `jax.default_matmul_precision("highest")`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hcdjax.ops.derivatives import with_pullback

MANY_CHANNELS = 16  # Fewer leave most of a vector register idle.
HUGE_IMAGE = 160**2  # Pixels. The transforms of several such images would take too much memory.
# Below these, the faster algorithms take longer to compile than they save.
LARGE_IMAGE = 48**2  # Pixels.
MUCH_WORK = 5e6  # Multiplications for one tap.


def plain_convolve(images: Array, kernel: Array) -> Array:
    """`lax.conv` with zero padding: [N, H, W, Cin], [k, k, Cin, Cout] → [N, H, W, Cout]."""
    return lax.conv_general_dilated(images, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))


def convolve(images: Array, kernel: Array) -> Array:
    """`plain_convolve` for odd k. On the CPU it and its gradients are made of matrix products; accelerators
    keep XLA's own."""
    return with_pullback(_forward, _backward)((images, kernel), None)[0]


def unfold(images: Array, size: int) -> Array:
    """Each pixel's zero-padded neighbourhood, row by row: [N, H, W, C] → [N, H, W, size²·C]."""
    count, height, width, channels = images.shape
    margin = (size // 2, size // 2)
    rows = jnp.pad(images, ((0, 0), margin, margin, (0, 0))).reshape(count, height + size - 1, -1)
    # A gather of whole runs is several times faster than slicing and concatenating.
    starts = np.stack(np.meshgrid(range(height), np.arange(width) * channels, indexing="ij"), axis=-1)
    layout = lax.GatherDimensionNumbers(offset_dims=(2, 3), collapsed_slice_dims=(), start_index_map=(0, 1))
    runs = jax.vmap(lambda image: lax.gather(image, starts, layout, (size, size * channels), mode="promise_in_bounds"))
    return runs(lax.optimization_barrier(rows)).reshape(count, height, width, -1)


@partial(jax.jit, inline=True)  # Traced once for all layers of one shape.
def _forward(inputs: tuple[Array, Array], _: None) -> tuple[Array, None]:
    return lax.platform_dependent(*inputs, cpu=_cpu_convolve, default=plain_convolve), None


@partial(jax.jit, inline=True)
def _backward(inputs: tuple[Array, Array], _: None, cotangent: Array) -> tuple[Array, Array]:
    return lax.platform_dependent(
        cpu=lambda: _cpu_gradients(*inputs, cotangent), default=lambda: jax.vjp(plain_convolve, *inputs)[1](cotangent)
    )


def _cpu_convolve(images: Array, kernel: Array) -> Array:
    size, _, inputs, outputs = kernel.shape
    if _is_crowded(images):
        return lax.map(lambda image: _cpu_convolve(image[None], kernel)[0], images)
    if _suits_winograd(images, kernel):
        return _winograd(images, kernel)
    if size == 3 and _is_large(images) and outputs < min(inputs, MANY_CHANNELS):
        return _multiply_then_shift(images, kernel)
    return plain_convolve(images, kernel)


def _cpu_gradients(images: Array, kernel: Array, cotangent: Array) -> tuple[Array, Array]:
    if _is_crowded(images):
        each = lax.map(lambda pair: _cpu_gradients(pair[0][None], kernel, pair[1][None]), (images, cotangent))
        return each[0][:, 0], each[1].sum(axis=0)
    if _suits_winograd(images, kernel):  # Both gradients then share the cotangent's transform.
        kernel_gradient = _adjoint(_winograd_gradient(cotangent, images))
    elif images.shape[3] <= cotangent.shape[3]:  # Unfolding costs k² times the memory, so take the narrower side.
        kernel_gradient = _unfolded_gradient(images, cotangent, len(kernel))
    else:
        kernel_gradient = _adjoint(_unfolded_gradient(cotangent, images, len(kernel)))
    return _cpu_convolve(cotangent, _adjoint(kernel)), kernel_gradient


def _is_large(images: Array) -> bool:
    return images.shape[1] * images.shape[2] >= LARGE_IMAGE


def _is_crowded(images: Array) -> bool:
    return len(images) > 1 and images.shape[1] * images.shape[2] >= HUGE_IMAGE


def _suits_winograd(images: Array, kernel: Array) -> bool:
    size, _, inputs, outputs = kernel.shape
    pays = min(inputs, outputs) >= MANY_CHANNELS and images.size * outputs >= MUCH_WORK
    may_round = jax.default_matmul_precision.value != "highest"
    return pays and may_round and size == 3 and images.dtype == jnp.float32


def _adjoint(kernel: Array) -> Array:
    """The kernel of the transposed convolution."""
    return kernel[::-1, ::-1].swapaxes(2, 3)


def _unfolded_gradient(images: Array, cotangent: Array, size: int) -> Array:
    (_, height, width, inputs), margin = images.shape, (size // 2, size // 2)
    if size == 3:  # Shifted planes are plain copies. More than nine take long to compile.
        planes = lax.optimization_barrier(jnp.pad(jnp.moveaxis(images, -1, 0), ((0, 0), (0, 0), margin, margin)))
        across = jnp.stack([planes[..., j : j + width] for j in range(3)])
        shifted = jnp.stack([across[..., i : i + height, :] for i in range(3)])
    else:
        shifted = jnp.moveaxis(unfold(images, size), -1, 0)
    product = shifted.reshape(size * size * inputs, -1) @ cotangent.reshape(-1, cotangent.shape[3])
    return product.reshape(size, size, inputs, -1)


def _multiply_then_shift(images: Array, kernel: Array) -> Array:
    """A 3×3 convolution to few channels: one product gives all nine taps, which are then moved into place."""
    taps = kernel.swapaxes(2, 3).reshape(-1, images.shape[3]) @ images.reshape(-1, images.shape[3]).T
    taps = taps.reshape(3, 3, -1, *images.shape[:3])
    zero, keep = jnp.zeros((), taps.dtype), (0, 0, 0)
    shifted = (
        lax.pad(taps[i, j], zero, (keep, keep, (1 - i, i - 1, 0), (1 - j, j - 1, 0))) for i, j in np.ndindex(3, 3)
    )
    return jnp.moveaxis(sum(shifted, zero), 0, -1)


def _transforms(images: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A [n, m], B [n, n], and g ↦ G g Gᵀ column by column [n², 9].

    Larger blocks save more multiplications, but leave a small image with products too small to run fast.
    """
    m = 6 if _is_large(images) else 4
    points = [0, 1, -1, 2, -2, 0.5, -0.5][: m + 1]  # The polynomials are evaluated here and at infinity.
    a, b, g = (np.vstack([np.vander(points, terms, increasing=True), np.eye(terms)[-1]]) for terms in (m, m + 2, 3))
    squared = np.einsum("cj,ri->crij", g, g).reshape(-1, 9)
    return a.astype(np.float32), np.linalg.inv(b).astype(np.float32), squared.astype(np.float32)


def _winograd(images: Array, kernel: Array) -> Array:
    """With zero padding: [N, H, W, Cin], [3, 3, Cin, Cout] → [N, H, W, Cout]."""
    (count, height, width, inputs), (a, b, g) = images.shape, _transforms(images)
    n, m = a.shape
    rows, cols = -(-height // m), -(-width // m)
    products = _transformed_blocks(b.T, images) @ (g @ kernel.reshape(9, -1)).reshape(n * n, inputs, -1)
    half = (a.T @ products.reshape(n, -1)).reshape(m, n, -1)
    blocks = (np.broadcast_to(a.T, (m, m, n)) @ half).reshape(m, m, count * rows, cols, -1)
    return blocks.transpose(2, 1, 3, 0, 4).reshape(count, m * rows, m * cols, -1)[:, :height, :width]


def _winograd_gradient(images: Array, cotangent: Array) -> Array:
    """[N, H, W, Cin], [N, H, W, Cout] → [3, 3, Cin, Cout]."""
    a, b, g = _transforms(images)
    products = jnp.einsum("pbx,pby->pxy", _transformed_blocks(b.T, images), _transformed_blocks(a, cotangent))
    return (g.T @ products.reshape(len(g), -1)).reshape(3, 3, *products.shape[1:])


def _transformed_blocks(matrix: np.ndarray, images: Array) -> Array:
    """M d Mᵀ, column by column, for the block d around each m×m one: [n, side], [N, H, W, C] → [n², blocks, C]."""
    (_, height, width, channels), (n, side) = images.shape, matrix.shape
    m = n - 2
    margin = (side - m) // 2
    padded = jnp.pad(images, ((0, 0), (margin, margin + -height % m), (margin, margin + -width % m), (0, 0)))

    def along(array: Array, axis: int) -> Array:
        """Slices stay plain copies, where XLA's gather and transpose work out an index for every number."""
        taps = [lax.slice_in_dim(array, i, array.shape[axis] - side + i + 1, m, axis) for i in range(side)]
        return jnp.tensordot(matrix, jnp.stack(taps), axes=1)

    return along(along(padded, 1), 3).reshape(n * n, -1, channels)
