"""The deep sparse residual model: what an autoencoder of unchanged patterns cannot rebuild has changed.

Touati et al., "Anomaly Feature Learning for Unsupervised Change Detection in Heterogeneous Images: A Deep
Sparse Residual Model".
"""

import logging
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from ml_collections import ConfigDict
from numpy.lib.stride_tricks import sliding_window_view

from hcdjax import losses
from hcdjax.config import choice
from hcdjax.errors import InputError
from hcdjax.networks.layers import MLP
from hcdjax.ops.convolution import unfold
from hcdjax.ops.distances import safe_norm
from hcdjax.pair import Pair
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Model, Tree
from hcdjax.training.optimizers import scaled_conjugate_gradient
from hcdjax.training.stage import Stage, Term

Patterns = tuple[np.ndarray, np.ndarray]  # Two thirds for training and one for validation, [n, window²·2] each.
logger = logging.getLogger(__name__)


def saturating_linear(z: Array) -> Array:
    """Equation 4."""
    return jnp.clip(z, 0.0, 1.0)


def encode(networks: Any, patterns: Array, depth: int) -> Array:
    for layer in range(1, depth + 1):
        patterns = networks[f"encoder_{layer}"](patterns)
    return patterns


def residual(model: Model, patterns: Array, depth: int) -> Array:
    """‖x − x̂‖ through the whole stack: [..., D] → [...]."""
    rebuilt = encode(model, patterns, depth)
    for layer in range(depth, 0, -1):
        rebuilt = model[f"decoder_{layer}"](rebuilt)
    return safe_norm(patterns - rebuilt)


def forward(networks: Any, batch: Tree, layer: int) -> Tree:
    """One layer's own autoencoder, on the codes of the layers before it."""
    inputs = encode(networks, batch["patterns"], layer - 1)
    code = networks[f"encoder_{layer}"](inputs)
    return {"inputs": inputs, "code": code, "rebuilt": networks[f"decoder_{layer}"](code)}


def reconstruction(out: Tree) -> Array:
    return losses.squared_distance(out["inputs"], out["rebuilt"])


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    window, widths, loss, epochs = config.window, config.network.widths, config.loss, config.train.epochs
    if window % 2 == 0 or not epochs:
        raise InputError(f"window must be odd and train.epochs not empty, not {window} and {epochs}.")
    source = choice("no_change.source", config.no_change.source, SOURCES)
    penalties = {  # Equation 3.
        "weight_decay": Term(lambda out: losses.weight_decay(out["params"]) / 2, loss.weight_decay),
        "sparsity": Term(lambda out: losses.sparsity(out["code"], config.network.active_share), loss.sparsity),
    }
    networks: dict[str, MLP] = {}
    stages = []
    for layer, (inputs, width) in enumerate(zip((2 * window**2, *widths), widths, strict=False), 1):
        pair = {
            f"encoder_{layer}": MLP((width,), output=saturating_linear),
            f"decoder_{layer}": MLP((inputs,)),
        }
        networks |= pair
        error = Term(reconstruction, loss.reconstruction / (inputs if config.get("averaged") else 1))
        stage = Stage(
            name=f"layer_{layer}",
            steps=epochs[min(layer, len(epochs)) - 1],
            trains=tuple(pair),
            sample=lambda key, data: {"patterns": data["patterns"]},
            forward=partial(forward, layer=layer),
            terms={"reconstruction": error, **penalties},
            optimizer=scaled_conjugate_gradient(),
        )
        stages.append(stage)

    def prepare(key: Array, data: Tree) -> Tree:
        logger.info("No-change patterns come from the %s.", config.no_change.source)
        patterns, validation = source(np.random.default_rng(jax.random.key_data(key).tolist()), data, config)
        return {"patterns": patterns, "validation": validation}

    def measure(model: Model, pair: Pair) -> Tree:
        return {"distances": residual(model, unfold(greys(pair)[None], window)[0], len(widths))[..., None]}

    def validate(model: Model, data: Tree) -> Tree:
        return {"validation_error": (residual(model, data["validation"], len(widths)) ** 2).mean()}

    grid = {
        "network.widths": config.grid.widths,
        "network.active_share": config.grid.active_share,
        "loss.weight_decay": config.grid.weight_decay,
        "loss.sparsity": config.grid.sparsity,
    }
    return Method(
        measure,
        halo=window // 2,
        networks=networks,
        stages=stages,
        uses_prior=config.no_change.source == "prior",
        prepare=prepare,
        calibrate=validate,
        search=grid if config.search else {},
    )


def greys(pair: Pair) -> Array:
    """Each date's mean band, from [−1, 1] to [0, 1]: [H, W, 2]."""
    return jnp.stack([pair.before.mean(axis=-1), pair.after.mean(axis=-1)], axis=-1) / 2 + 0.5


def from_prior(rng: np.random.Generator, data: Tree, config: ConfigDict) -> Patterns:
    """Patterns around the pixels that the affinity prior trusts most."""
    trusted = data["prior"] <= np.quantile(data["prior"][data["valid"]], config.no_change.trusted_share)
    return _split(rng, _draw(rng, Pair.of(data), trusted, config.no_change.count, config.window))


def from_mask(rng: np.random.Generator, data: Tree, config: ConfigDict) -> Patterns:
    if "no_change" not in data or not (data["no_change"] & data["valid"]).any():
        raise InputError("No valid pixel is marked as unchanged. Give --no_change, a mask that is not zero there.")
    return _split(rng, _draw(rng, Pair.of(data), data["no_change"], config.no_change.count, config.window))


def from_other_scenes(rng: np.random.Generator, data: Tree, config: ConfigDict) -> Patterns:
    """The paper's protocol: equal parts from labelled datasets, with a share of changed patterns mixed in.

    The scored scene is left out by its name, and also by its pixels, as it may have come as files.
    """
    from hcdjax.data.datasets import labelled_sample  # This protocol alone reads files, so only it needs rasterio.

    settings, scenes = config.no_change, []
    if not config.dataset:
        logger.warning("If these images are cut from a named dataset, take it out of no_change.scenes.")
    for name in (name for name in settings.scenes if name != config.dataset):
        pair, labels = labelled_sample(name, config)
        if _shows_same_place(pair, Pair.of(data)):
            logger.info("%s is the scene that is scored, so it is left out.", name)
        elif labels:
            scenes.append((pair, labels()))
    if not scenes:
        raise InputError("No other labelled scene is left to learn from. Add one to no_change.scenes.")

    def draw(label: int, count: float) -> np.ndarray:
        each = round(count / len(scenes))
        return np.concatenate([_draw(rng, pair, labels == label, each, config.window) for pair, labels in scenes])

    training, validation = _split(rng, draw(0, settings.count))
    anomalies = draw(1, len(training) * settings.anomaly_share / (1 - settings.anomaly_share))
    return np.concatenate([training, anomalies]), validation


SOURCES = {"prior": from_prior, "mask": from_mask, "scenes": from_other_scenes}


def _draw(rng: np.random.Generator, pair: Pair, where: np.ndarray, count: int, window: int) -> np.ndarray:
    """Windows around random pixels, laid out as `unfold` does: [count, window²·2]."""
    candidates = np.flatnonzero(where & pair.valid)
    rows, cols = np.divmod(rng.choice(candidates, count if candidates.size else 0), where.shape[1])
    margin = (window // 2, window // 2)
    padded = np.pad(jax.device_get(greys(pair)), (margin, margin, (0, 0)), mode="edge")
    return sliding_window_view(padded, (window, window, 2))[rows, cols].reshape(len(rows), 2 * window**2)


def _split(rng: np.random.Generator, patterns: np.ndarray) -> Patterns:
    validation, training = np.split(rng.permutation(patterns), [len(patterns) // 3])
    return training, validation


def _shows_same_place(a: Pair, b: Pair) -> bool:
    if a.valid.shape != b.valid.shape:
        return False
    columns = np.concatenate([greys(a), greys(b)], axis=-1)[a.valid & b.valid]
    return bool((np.abs(np.corrcoef(columns.T)[:2, 2:]) > 0.8).any())
