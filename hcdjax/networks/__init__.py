"""The Flax Linen modules of the shipped methods. Images are [N, H, W, C]."""

from hcdjax.networks.ccdf import Generator, Segmenter
from hcdjax.networks.layers import MLP, Conv
from hcdjax.networks.translators import ConvStack, Discriminator, PooledEncoder

__all__ = ["MLP", "Conv", "ConvStack", "Discriminator", "Generator", "PooledEncoder", "Segmenter"]
