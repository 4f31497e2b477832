"""Local filters that leave invalid pixels out."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FILL_SIGMA = 1.5


def blur_radius(sigma: float) -> int:
    """How far `blur` reaches, in pixels."""
    return int(np.ceil(3 * sigma))


def blur(image: Array, sigma: float) -> Array:
    """A Gaussian blur over the first two axes, with zeros beyond the edge."""
    radius = blur_radius(sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    for axis in (0, 1):
        length = image.shape[axis]
        padded = jnp.pad(image, [(radius, radius) if a == axis else (0, 0) for a in range(image.ndim)])
        padded = lax.optimization_barrier(padded)  # Fused, the first pass would be redone for every tap.
        parts = (tap * lax.slice_in_dim(padded, i, i + length, axis=axis) for i, tap in enumerate(taps))
        image = sum(parts, jnp.float32(0))
    return image


def local_mean(image: Array, valid: Array, sigma: float) -> Array:
    """The Gaussian-weighted mean of the valid neighbours, 0 without any: [H, W, C], [H, W] → [H, W, C]."""
    mask = valid[..., None]
    return blur(jnp.where(mask, image, 0.0), sigma) / jnp.maximum(blur(mask.astype(jnp.float32), sigma), 1e-12)


def fill_gaps(image: Array, valid: Array) -> Array:
    """Continues the valid pixels a little way into the gaps, so that a convolution meets no false edge."""
    return jnp.where(valid[..., None], image, local_mean(image, valid, FILL_SIGMA))


def shrink(image: Array, valid: Array, factor: int) -> tuple[Array, Array]:
    """Means of the valid pixels in blocks, and which blocks had any: [H, W, C] → [⌈H/f⌉, ⌈W/f⌉, C]."""

    def block_sums(array: Array) -> Array:
        array = jnp.pad(array, ((0, -array.shape[0] % factor), (0, -array.shape[1] % factor), (0, 0)))
        return array.reshape(len(array) // factor, factor, -1, factor, array.shape[2]).sum(axis=(1, 3))

    count = block_sums(valid[..., None].astype(image.dtype))
    return block_sums(jnp.where(valid[..., None], image, 0.0)) / jnp.maximum(count, 1), count[..., 0] > 0


def total_variation(image: Array, valid: Array, weight: float, iterations: int) -> Array:
    """Approaches argmin_u ½‖u − f‖² + weight · Σ|∇u|, which removes specks and keeps edges: [H, W] → [H, W].

    The fast gradient projection of Beck and Teboulle, "Fast Gradient-Based Algorithms for Constrained Total
    Variation Image Denoising and Deblurring Problems". Each iteration reaches one pixel further.
    """
    image = jnp.where(valid, image, 0.0)
    linked = [valid & _shifted(valid, axis, 1) for axis in (0, 1)]

    def denoised(flow: list[Array]) -> Array:
        return image + sum(part - _shifted(part, axis, -1) for axis, part in enumerate(flow))

    def iterate(step: Array, flows: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        last, ahead = flows
        u = lax.optimization_barrier(denoised(ahead))
        flow = [jnp.where(linked[axis], ahead[axis] + (_shifted(u, axis, 1) - u) / 8, 0.0) for axis in (0, 1)]
        shrinkage = jnp.minimum(1.0, weight * lax.rsqrt(flow[0] ** 2 + flow[1] ** 2 + 1e-20))
        flow = [part * shrinkage for part in flow]
        momentum = jnp.asarray(step, image.dtype) / jnp.asarray(step + 3, image.dtype)
        return flow, [new + momentum * (new - old) for new, old in zip(flow, last, strict=True)]

    still = [jnp.zeros_like(image)] * 2
    return denoised(lax.fori_loop(0, iterations, iterate, (still, still))[0])


def _shifted(image: Array, axis: int, offset: int) -> Array:
    """result[i] = image[i + offset] along `axis`, with zeros beyond the edge."""
    padding = [(-offset, offset, 0) if a == axis else (0, 0, 0) for a in range(image.ndim)]
    return lax.pad(image, jnp.zeros((), image.dtype), padding)
