"""CCDF: a segmenter learns to mask what a cycle-consistent generator cannot translate.

Liu and Lu, "Consistency Change Detection Framework for Unsupervised Remote Sensing Change Detection".
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from ml_collections import ConfigDict

from hcdjax import losses
from hcdjax.config import choice
from hcdjax.errors import InputError
from hcdjax.methods.shared.translation import l1_distance
from hcdjax.methods.shared.weights import load_weights
from hcdjax.networks.ccdf import Generator, Segmenter
from hcdjax.networks.pretrained import VGG16, ResNet18
from hcdjax.pair import DATES, Pair
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Model, Tree
from hcdjax.training.sampling import flip, sample_patches
from hcdjax.training.stage import Stage, Term

AUGMENTATIONS = np.eye(4, 3, k=-1, dtype=bool)  # Identity, two flips, transposition: each undoes itself.


def content_distance(networks: Any, a: Array, b: Array, keep: Array) -> Array:
    """L_cont of equation 4 for images [N, H, W, C], each times `keep` [N, H, W]. Bands go in by threes."""
    count, height, width, bands = a.shape
    triples = np.arange(3 * math.ceil(bands / 3)).reshape(-1, 3) % bands

    def features(images: Array) -> Array:
        images = jnp.moveaxis((images * keep[..., None].astype(images.dtype))[..., triples], 3, 1)
        return networks["content"](images.reshape(count * len(triples), height, width, 3))

    return ((features(a) - features(b)) ** 2).mean()


def generate(networks: Any, batch: Tree, dates: tuple[str, ...]) -> Tree:
    """Translations to `dates`, and back again if both are named."""
    other = dict(zip(DATES, DATES[::-1], strict=True))
    translated = {date: networks[f"to_{date}"](batch[other[date]]) for date in dates}
    cycled = {date: networks[f"to_{date}"](translated[other[date]]) for date in dates if other[date] in dates}
    out: Tree = {"translated": translated, "cycled": cycled}
    if "content" in networks:
        out["content"] = sum(content_distance(networks, translated[d], batch[d], batch["valid"]) for d in dates)
    return out


def segment(networks: Any, batch: Tree, semantic: bool) -> Tree:
    out = generate(networks, batch, ("after",))
    out["mask"] = networks["segmenter"](batch["before"], batch["after"])
    if "content" in networks:
        keep = jnp.where(batch["valid"], 1 - out["mask"], 0)
        out["masked_content"] = content_distance(networks, out["translated"]["after"], batch["after"], keep)
    if semantic:
        augment = partial(jax.vmap(flip), flips=batch["augmentation"])
        mask = networks["segmenter"](augment(batch["before"]), augment(batch["after"]))
        out["restored_mask"] = lax.stop_gradient(augment(mask))
    return out


def reconstruction(out: Tree, images: str = "translated") -> Array:
    """The L1 loss of equation 4 or, on the cycled images, of equation 5."""
    distances = (l1_distance(out[date], image, out["valid"]) for date, image in out[images].items())
    return sum(distances, jnp.float32(0))


def masked_reconstruction(out: Tree) -> Array:
    """The first term of equation 7."""
    return l1_distance(out["after"], out["translated"]["after"], out["valid"], 1 - out["mask"])


def area(out: Tree) -> Array:
    """L_reg, equation 8."""
    return losses.masked_mean(out["mask"], out["valid"])


def semantic(out: Tree) -> Array:
    """L_sem, equation 9."""
    return losses.masked_mean(jnp.abs(out["mask"] - out["restored_mask"]), out["valid"])


def patch_centres(valid: np.ndarray, patch: int, overlap: int) -> np.ndarray:
    """Flat indices of the centres of the patches that tile [H, W] with `overlap` and hold valid pixels."""
    side = min(patch, *valid.shape)
    tops, lefts = (np.union1d(np.arange(0, n - side, patch - overlap), n - side) for n in valid.shape)
    corners = [(top, left) for top in tops for left in lefts if valid[top : top + side, left : left + side].any()]
    return np.ravel_multi_index(tuple(np.transpose(corners) + side // 2), valid.shape).astype(np.int32)


def measure(model: Model, pair: Pair) -> Tree:
    before, after = pair.before[None], pair.after[None]
    translated = model["to_after"](before)[0]
    return {
        "score": model["segmenter"](before, after)[0],
        "before, translated to the second sensor": translated,
    }


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    train, loss, network = config.train, config.loss, config.network
    if train.overlap >= train.patch or not len(train.epochs) == len(train.learning_rate) == 3:
        raise InputError("train.overlap must be under train.patch; train.epochs and learning_rate take three values.")
    dates = DATES if config.reverse_generator else ("after",)
    generators = {f"to_{date}": Generator(getattr(sizes, date), network.width, network.blocks) for date in dates}
    segmenter = Segmenter(network.segmenter_widths)
    networks = {**generators, "segmenter": segmenter}
    if loss.content:
        networks["content"] = choice(
            "content.network", config.content.network, {"vgg16": VGG16, "resnet18": ResNet18}
        )()

    def pretrained() -> Tree:
        if not loss.content:
            return {}
        return {"content": load_weights(networks["content"], config.content.weights, config.download)}

    def sample(key: Array, data: Tree) -> Tree:
        patch_key, flip_key = jax.random.split(key)
        batch = sample_patches(train.batch, train.patch, augment=False, centres="centres")(patch_key, data)
        return batch | {"augmentation": jax.random.choice(flip_key, AUGMENTATIONS, (train.batch,))}

    def stage(number: int, name: str, trains: tuple[str, ...], forward: Any, terms: dict[str, Term]) -> Stage:
        patches = sizes.pixels / (train.patch - train.overlap) ** 2
        steps = train.epochs[number] * (train.steps_per_epoch or math.ceil(patches / train.batch))
        least, peak = train.least_learning_rate, train.learning_rate[number]
        if warmup := int(train.warmup_share * steps):
            rate = optax.warmup_cosine_decay_schedule(least, peak, warmup, steps, least)
        else:  # Optax would log that there is no warm-up, which gives the root logger a handler.
            rate = optax.cosine_decay_schedule(peak, max(steps, 1), least / peak)
        return Stage(name, steps, trains, sample, forward, terms, optax.adam(rate))

    generation = {
        "reconstruction": Term(reconstruction, loss.reconstruction),
        "content": Term(lambda out: out["content"], loss.content),
    }
    segmentation = {
        "masked_reconstruction": Term(masked_reconstruction, loss.reconstruction),
        "masked_content": Term(lambda out: out["masked_content"], loss.content),
        "area": Term(area, loss.area),
    }
    cycle = {"cycle": Term(partial(reconstruction, images="cycled"), loss.cycle)} if config.reverse_generator else {}
    consistency = {"semantic": Term(semantic, loss.semantic)}
    in_turns = {  # Equation 11.
        **{name: replace(term, moves=("to_after",)) for name, term in generation.items()},
        **{name: replace(term, moves=("segmenter",), turn=1) for name, term in segmentation.items()},
    }
    stages = [
        stage(0, "generate", tuple(generators), partial(generate, dates=dates), generation | cycle),
        stage(
            1,
            "segment",
            ("segmenter",),
            partial(segment, semantic=bool(loss.semantic)),
            segmentation | consistency,
        ),
        stage(2, "refine", ("to_after", "segmenter"), partial(segment, semantic=False), in_turns),
    ]
    return Method(
        measure,
        halo=max(segmenter.reach, generators["to_after"].reach),
        align=segmenter.stride,
        networks=networks,
        stages=stages,
        pretrained=pretrained,
        prepare=lambda key, data: {"centres": patch_centres(data["valid"], train.patch, train.overlap)},
    )
