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

from hcdjax import losses
from hcdjax.config import choice
from hcdjax.data.pair import Pair
from hcdjax.errors import InputError
from hcdjax.methods.sparse_residual.patterns import SOURCES, greys
from hcdjax.networks.dense import MLP
from hcdjax.ops.convolution import unfold
from hcdjax.training.conjugate_gradient import scaled_conjugate_gradient
from hcdjax.training.method import Method, Sizes, Stage, Term
from hcdjax.training.model import Model, Tree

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
    return jnp.linalg.norm(patterns - rebuilt, axis=-1)


def forward(networks: Any, batch: Tree, layer: int) -> Tree:
    """One layer's own autoencoder, on the codes of the layers before it."""
    inputs = encode(networks, batch["patterns"], layer - 1)
    code = networks[f"encoder_{layer}"](inputs)
    return {"inputs": inputs, "code": code, "rebuilt": networks[f"decoder_{layer}"](code)}


def reconstruction(out: Tree) -> Array:
    return losses.squared_distance(out["inputs"], out["rebuilt"])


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
