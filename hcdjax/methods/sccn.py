"""The symmetric convolutional coupling network, a baseline of the X-Net paper.

Liu et al., "A Deep Convolutional Coupling Network for Change Detection Based on Heterogeneous Optical and
Radar Images".
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array
from ml_collections import ConfigDict

from hcdjax import losses
from hcdjax.config import choice
from hcdjax.methods.shared.translation import AUTOENCODERS, below_otsu, code_pictures, outputs_on, reconstruction
from hcdjax.networks.layers import MLP, Conv
from hcdjax.pair import DATES, Pair
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Model, Tree
from hcdjax.training.sampling import IMAGES, sample_patches, whole_image
from hcdjax.training.scoring import scene_maps
from hcdjax.training.stage import Stage, Term


class Encoder(nn.Module):
    """A 3×3 layer and three 1×1 layers, all sigmoid."""

    width: int

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        for size in (3, 1, 1, 1):
            x = nn.sigmoid(Conv(self.width, size)(x))
        return x


def denoise(networks: Any, batch: Tree) -> Tree:
    codes = {date: networks[f"{date}_encoder"](batch[f"{date}_noisy"]) for date in DATES}
    return {f"{date}_reconstructed": networks[f"{date}_decoder"](code) for date, code in codes.items()}


def couple(networks: Any, batch: Tree) -> Tree:
    codes = {f"{date}_code": networks[f"{date}_encoder"](batch[date]) for date in DATES}
    gap = codes["before_code"] - codes["after_code"]
    return {"distances": optax.safe_norm(gap, 0.0, axis=-1, keepdims=True), **codes}


def coupling(out: Tree) -> Array:
    """mean(P ‖z^X − z^Y‖)."""
    return losses.masked_mean(out["distances"][..., 0], out["valid"], out["no_change_weight"])


def coverage(out: Tree) -> Array:
    """−mean(P). It keeps P from vanishing in the paper's objective, and moves no network."""
    return -losses.masked_mean(out["no_change_weight"], out["valid"])


def measure(model: Model, pair: Pair) -> Tree:
    out = outputs_on(pair, model, couple)
    return {"distances": out["distances"], **code_pictures(out)}


def refresh(model: Model, data: Tree) -> Tree:
    distances = scene_maps(measure, model, Pair.of(data), "update")["distances"]
    return {"no_change_weight": below_otsu(jnp.asarray(distances))}


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    train, fields = config.train, (*IMAGES, "no_change_weight")
    networks = {
        "before_encoder": Encoder(config.network.width),
        "after_encoder": Encoder(config.network.width),
        "before_decoder": MLP((sizes.before,), output=jnp.tanh),
        "after_decoder": MLP((sizes.after,), output=jnp.tanh),
    }
    sample = whole_image(fields) if train.whole_image else sample_patches(train.batch, train.patch, fields)

    def sample_noisy(key: Array, data: Tree) -> Tree:
        key, *noise_keys = jax.random.split(key, 3)
        batch = sample(key, data)
        for date, key in zip(DATES, noise_keys, strict=True):
            batch[f"{date}_noisy"] = batch[date] + train.noise * jax.random.normal(
                key, batch[date].shape, batch[date].dtype
            )
        return batch

    optimizer = optax.adam(train.learning_rate)
    denoising = {"reconstruction": Term(reconstruction, config.loss.reconstruction)}
    terms = {
        "coupling": Term(coupling, config.loss.coupling),
        "coverage": Term(coverage, config.loss.coverage),
    }
    moving = choice("frozen", config.frozen, {"before": ("after_encoder",), "after": ("before_encoder",)})
    updates = range(10, train.steps, max(train.update_every, 1))
    stages = [
        Stage("denoise", train.denoising_steps, AUTOENCODERS, sample_noisy, denoise, denoising, optimizer),
        Stage("couple", train.steps, moving, sample, couple, terms, optimizer, refresh, updates),
    ]

    def random_weight(key: Array, data: Tree) -> Tree:
        return {"no_change_weight": jax.random.uniform(key, data["valid"].shape)}

    return Method(measure, halo=1, networks=networks, stages=stages, prepare=random_weight)
