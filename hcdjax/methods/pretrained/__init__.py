"""A network that has learnt from many pairs how to read a new one. It needs weights from `pipeline.pretraining`.

Cross-prediction is fitted to the scene first, and its score guides the network. `channels` reduces the images,
`pyramid` takes the network from coarse to fine, and `training` has the stage in which it learns.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict
from scipy.special import expit

from hcdjax.config import load_config
from hcdjax.methods import cross_prediction
from hcdjax.methods.pretrained import training
from hcdjax.methods.pretrained.channels import channels
from hcdjax.methods.pretrained.pyramid import descend
from hcdjax.networks.refiner import Belief, Refiner, Round
from hcdjax.pair import Pair
from hcdjax.tiling.pairs import map_pair
from hcdjax.training.method import Method, Sizes
from hcdjax.training.model import Model, Tree

SPAN = 2048  # The side of the largest window that is seen at once.


def get_config() -> ConfigDict:
    """Cross-prediction's settings, with the network's own."""
    config = load_config("cross_prediction").unlock()
    config.update(method=build, weights="", guided=True, network={"widths": (32, 56, 80)})
    config.loss = {"cross_entropy": 1.0, "kappa": 0.5}
    config.train = {"steps": 0, "batch": 8, "learning_rate": 3e-3}
    config.examples = {"simulated_share": 0.6, "pasted_share": 0.3, "folder_per_sensor": True, "uses": 8}  # How often each is drawn, on average.
    return config.lock()


def build(config: ConfigDict, sizes: Sizes) -> Method:
    return replace(
        cross_prediction.build(config, sizes),
        measure=partial(measure, is_guided=config.guided, direction=cross_prediction.DIRECTIONS[config.look_for]),
        networks={"detector": training.Chain(config.network.widths)},
        stages=[training.stage(config)] if config.train.steps else [],
        pretrained=partial(load_weights, config.weights),
        halo=0,
        tiled=False,
        _span=SPAN,
    )


def load_weights(path: str) -> Tree:
    if not path:
        return {}
    with np.load(Path(path).expanduser()) as file:
        return unflatten_dict({name: file[name].astype(np.float32) for name in file if "/" in name}, sep="/")


def measure(model: Model, pair: Pair, is_guided: bool, direction: int) -> Tree:
    """The score is the probability of change."""
    if not pair.valid.any():
        pair = pair._replace(valid=~pair.valid)  # Its maps are masked afterwards.
    maps = guide(model, pair)
    return maps | {"score": probability(model, channels(pair, maps["score"]), is_guided, direction)}


def guide(model: Model, pair: Pair) -> Tree:
    """Cross-prediction's maps."""
    return map_pair(
        cross_prediction.measure, Model((), constants=model.constants), pair, halo=cross_prediction.HALO, label="guide"
    )


def probability(model: Model, channels: np.ndarray, is_guided: bool, direction: int) -> np.ndarray:
    """[H, W] from a pair's `channels`."""
    refine = partial(_refine, model.module("detector").widths, jax.device_put(model.params["detector"]["refiner"]))
    *_, logit = descend(refine, channels, is_guided, direction)
    return expit(logit)


@partial(jax.jit, static_argnums=0)
def _refine(widths: tuple[int, ...], params: Tree, belief: Belief, window: Round) -> Belief:
    return Refiner(widths).apply({"params": params}, belief, window)  # type: ignore[return-value]
