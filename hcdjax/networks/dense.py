"""Networks that treat each pixel or pattern by itself."""

from collections.abc import Callable

import flax.linen as nn
from jax import Array


def identity(x: Array) -> Array:
    return x


class MLP(nn.Module):
    """Dense layers on the last axis: [..., C] → [..., widths[-1]].

    At full precision: the rounding of a TPU's default products is as large as a good autoencoder's residual.
    """

    widths: tuple[int, ...]
    activation: Callable[[Array], Array] = nn.relu
    output: Callable[[Array], Array] = identity

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        for layer, width in enumerate(self.widths):
            x = self.activation(x) if layer else x
            x = nn.Dense(width, precision="highest", kernel_init=nn.initializers.glorot_uniform())(x)
        return self.output(x)
