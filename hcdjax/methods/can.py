"""The conditional adversarial network, a baseline of the X-Net paper.

Niu et al., "A Conditional Adversarial Network for Change Detection in Heterogeneous Images". A generator
translates 5×5 patches of one image, and an approximator brings the other image's patches to meet them.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from ml_collections import ConfigDict

from hcdjax import losses
from hcdjax.config import choice
from hcdjax.methods.shared.translation import below_otsu, l1_distance
from hcdjax.networks.layers import MLP
from hcdjax.ops.distances import safe_norm
from hcdjax.pair import DATES, Pair
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Model, Tree
from hcdjax.training.sampling import sample_rows
from hcdjax.training.stage import Stage, Term

SIDE = 5


def blocks(image: Array) -> Array:
    """Patches that do not overlap: [H, W, C] → [⌈H/5⌉, ⌈W/5⌉, 25·C]."""
    image = jnp.pad(image, ((0, -image.shape[0] % SIDE), (0, -image.shape[1] % SIDE), (0, 0)))
    rows, cols = image.shape[0] // SIDE, image.shape[1] // SIDE
    return image.reshape(rows, SIDE, cols, -1).swapaxes(1, 2).reshape(rows, cols, -1)


def unblock(patches: Array) -> Array:
    rows, cols, _ = patches.shape
    return patches.reshape(rows, cols, SIDE, -1).swapaxes(1, 2).reshape(rows * SIDE, cols * SIDE, -1)


def forward(networks: Any, batch: Tree) -> Tree:
    generated = networks["generator"](batch["source"])

    def judge(target: Array) -> Array:
        return networks["discriminator"](jnp.concatenate([batch["source"], target], axis=-1))[..., 0]

    approximated = networks["approximator"](batch["target"])
    return {
        "generated": generated,
        "approximated": approximated,
        "real": judge(batch["target"]),
        "fake": judge(generated),
    }


def discriminator(out: Tree) -> Array:
    weight = out["no_change_weight"]
    return losses.cross_entropy(out["real"], 1.0, weight) + losses.cross_entropy(out["fake"], 0.0, weight)


def confusion(out: Tree) -> Array:
    return losses.cross_entropy(out["fake"], 1.0, out["no_change_weight"])


def translation(out: Tree) -> Array:
    return l1_distance(out["generated"], out["target"], weight=out["no_change_weight"])


def approximation(out: Tree) -> Array:
    return l1_distance(out["approximated"], out["generated"], weight=out["no_change_weight"])


def measure(model: Model, pair: Pair, source: str, target: str) -> Tree:
    out = forward(model, {"source": blocks(getattr(pair, source)), "target": blocks(getattr(pair, target))})
    generated, approximated = unblock(out["generated"]), unblock(out["approximated"])
    distances = safe_norm(generated - approximated)[..., None]
    return {
        "distances": distances,
        f"{source}, translated": generated,
        f"{target}, approximated": approximated,
    }


@jax.jit
def refresh(model: Model, data: Tree) -> Tree:
    out = forward(model, data)
    return {"no_change_weight": below_otsu(safe_norm(out["generated"] - out["approximated"])[..., None])}


def is_approximator(params: Tree) -> Tree:
    return {network: network == "approximator" for network in params}


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    orders = {"before": DATES, "after": DATES[::-1]}
    source, target = choice("source", config.source, orders | {"auto": orders[DATES[sizes.after >= sizes.before]]})
    translator = MLP((*config.network.widths, SIDE**2 * getattr(sizes, target)), jax.nn.leaky_relu, jnp.tanh)
    judge = MLP((*config.network.discriminator_widths, 1), jax.nn.leaky_relu)
    networks = {"generator": translator, "approximator": translator, "discriminator": judge}

    def prepare(key: Array, data: Tree) -> Tree:
        used = blocks(data["valid"][..., None]).mean(axis=-1)
        used = used >= jnp.minimum(0.5, used.max())
        patches = {"source": blocks(data[source])[used], "target": blocks(data[target])[used]}
        return patches | {"no_change_weight": jnp.ones(len(patches["source"]))}

    epoch = config.train.steps_per_epoch or max(sizes.pixels // (SIDE**2 * config.train.batch), 1)
    faster = optax.scale(config.train.get("approximator_pace", 1.0))
    stage = Stage(
        name="translate",
        steps=config.train.epochs * epoch,
        trains=tuple(networks),
        sample=sample_rows(config.train.batch, ("source", "target", "no_change_weight")),
        forward=forward,
        terms={
            "discriminator": Term(discriminator, config.loss.adversarial, ("discriminator",)),
            "confusion": Term(confusion, config.loss.adversarial, ("generator",)),
            "translation": Term(translation, config.loss.translation, ("generator",)),
            "approximation": Term(approximation, config.loss.approximation, ("approximator",)),
        },
        optimizer=optax.chain(optax.adam(config.train.learning_rate), optax.masked(faster, is_approximator)),
        refresh=refresh,
        refresh_at=range(epoch, config.train.epochs * epoch, epoch),
    )
    return Method(partial(measure, source=source, target=target), SIDE, SIDE, networks, [stage], prepare=prepare)
