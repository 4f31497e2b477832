"""ImageNet feature extractors for a content loss. Parameters are named as in torchvision and timm."""

import flax.linen as nn
from jax import Array


def _convolution(name: str, width: int, size: int, stride: int = 1, bias: bool = False) -> nn.Conv:
    return nn.Conv(width, (size, size), stride, padding=size // 2, use_bias=bias, name=name)


class FrozenNorm(nn.Module):
    """Batch normalisation by stored statistics, which are parameters here since nothing moves them."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        names = ("weight", "bias", "running_mean", "running_var")
        weight, bias, mean, variance = (
            self.param(name, nn.initializers.ones, x.shape[-1:], "float32")[None, None, None] for name in names
        )
        return (x - mean) * (weight * (variance + 1e-5) ** -0.5) + bias


class VGG16(nn.Module):
    """Layer 29 of `features`, the ReLU after the last convolution: [N, H, W, 3] → [N, H/16, W/16, 512]."""

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        index = 0
        for width, count in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
            if index:
                x, index = nn.max_pool(x, (2, 2), (2, 2)), index + 1
            for _ in range(count):
                x, index = nn.relu(_convolution(f"features.{index}", width, 3, bias=True)(x)), index + 2
        return x


class ResNet18(nn.Module):
    """The output of `layer2`: [N, H, W, 3] → [N, H/8, W/8, 128]."""

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        x = nn.relu(FrozenNorm(name="bn1")(_convolution("conv1", 64, 7, 2)(x)))
        x = nn.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1)))
        for block, width, stride in (
            ("layer1.0", 64, 1),
            ("layer1.1", 64, 1),
            ("layer2.0", 128, 2),
            ("layer2.1", 128, 1),
        ):
            y = nn.relu(FrozenNorm(name=f"{block}.bn1")(_convolution(f"{block}.conv1", width, 3, stride)(x)))
            y = FrozenNorm(name=f"{block}.bn2")(_convolution(f"{block}.conv2", width, 3)(y))
            if stride > 1:
                x = _convolution(f"{block}.downsample.0", width, 1, stride)(x)
                x = FrozenNorm(name=f"{block}.downsample.1")(x)
            x = nn.relu(x + y)
        return x
