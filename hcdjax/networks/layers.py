"""Layers that are faster on the CPU than Flax's own, and networks that treat each pixel or pattern by itself."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.linen.dtypes import promote_dtype
from jax import Array, lax

from hcdjax.ops.convolution import convolve


class Conv(nn.Module):
    """A zero-padded, unstrided convolution with a bias: [N, H, W, C] → [N, H, W, features]."""

    features: int
    size: int = 3

    @nn.compact
    def __call__(self, images: Array) -> Array:
        shape = (self.size, self.size, images.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.glorot_normal(), shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        products = images @ kernel[0, 0] if self.size == 1 else convolve(images, kernel.astype(images.dtype))
        return _biased(products, bias)


class Dense(nn.Module):
    """At full precision: the rounding of a TPU's default products is as large as a good autoencoder's residual."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (x.shape[-1], self.features), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        x, kernel = promote_dtype(x, kernel)
        return _biased(jnp.dot(x, kernel, precision="highest"), bias)


def _biased(products: Array, bias: Array) -> Array:
    """In at least float32, since a CPU would sum the bias's gradient in bfloat16, where a long sum stops growing."""
    wide = jnp.float64 if products.dtype == jnp.float64 else jnp.float32
    total = products.astype(wide) + jnp.expand_dims(bias.astype(wide), range(products.ndim - 1))
    return total.astype(products.dtype) if products.dtype == bias.dtype else total


def dropout(x: Array, rate: float, key: Array | None, layer: int = 0) -> Array:
    """Inverted dropout, off without a key. Layers that share a key get independent masks.

    The mask is an integer hash of each element's position, which fuses into the activation. Drawing it
    with Threefry would cost more than the convolution before it. The key must come from `split` or `fold_in`.
    """
    if key is None or rate == 0:
        return x
    first, second = jax.random.key_data(key)[:2]
    bits = lax.iota(jnp.uint32, x.size).reshape(x.shape) + first
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x7FEB352D) + second + jnp.uint32(layer * 0x9E3779B9 % 2**32)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x846CA68B)
    return jnp.where(bits >= jnp.uint32(rate * 2**32), x / (1 - rate), 0)


def max_pool(images: Array) -> Array:
    """The maximum of 2×2 blocks: [N, H, W, C] → [N, ⌈H/2⌉, ⌈W/2⌉, C]."""
    count, height, width, channels = images.shape
    images = jnp.pad(images, ((0, 0), (0, height % 2), (0, width % 2), (0, 0)), mode="edge")
    blocks = images.reshape(count, (height + 1) // 2, 2, (width + 1) // 2, 2, channels)
    rows = jnp.maximum(blocks[:, :, 0], blocks[:, :, 1])
    return jnp.maximum(rows[..., 0, :], rows[..., 1, :])


def upsample(images: Array, like: Array) -> Array:
    """Undoes the size change of `max_pool` on `like`, by repeating pixels."""
    return images.repeat(2, axis=1).repeat(2, axis=2)[:, : like.shape[1], : like.shape[2]]


def identity(x: Array) -> Array:
    return x


class MLP(nn.Module):
    """Dense layers on the last axis: [..., C] → [..., widths[-1]]."""

    widths: tuple[int, ...]
    activation: Callable[[Array], Array] = nn.relu
    output: Callable[[Array], Array] = identity

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        for layer, width in enumerate(self.widths):
            x = self.activation(x) if layer else x
            x = Dense(width)(x)
        return self.output(x)
