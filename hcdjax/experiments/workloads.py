"""A method made ready to train, for measuring its speed alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from hcdjax.config import with_overrides
from hcdjax.core import prepared, setup
from hcdjax.pair import Pair
from hcdjax.tiling import devices
from hcdjax.training.method import Method
from hcdjax.training.model import Model, Tree
from hcdjax.training.stage import Stage
from hcdjax.training.step import TrainState

BANDS = 7, 10  # Those of the papers' `texas`.


def random_pair(side: int) -> Pair:
    rng = np.random.default_rng(0)
    before, after = (rng.random((side, side, bands), np.float32) for bands in BANDS)
    return Pair(before, after, np.ones((side, side), bool))


class Workload(NamedTuple):
    method: Method
    model: Model
    data: Tree

    @classmethod
    def of(cls, config: ConfigDict, pair: Pair) -> "Workload":
        """A supervised method gets random labels, and any prior serves a train step."""
        coarse = config if config.method == "prior" else with_overrides(config, {"prior.scales": ((8, 5),)})
        method, data = setup(coarse, pair.before, pair.after, valid=pair.valid)
        if config.use_labels:
            truth = np.random.default_rng(0).random(pair.valid.shape) < 0.1
            data |= {"truth": truth.astype(np.float32), "labelled": pair.valid}
            data = prepared(method, data, config.seed)
        return cls(method, *jax.device_get((method.init(jax.random.key(0), data).model, data)))

    def with_stage(self, stage: Stage) -> "Workload":
        return self._replace(method=replace(self.method, stages=[stage]))


class Stepper:
    """Each call takes one train step of a stage as a run does, from where the last left off."""

    def __init__(self, workload: Workload, stage: Stage) -> None:
        method, model, data = workload
        state = method.start_stage(TrainState(jax.numpy.int32(0), model, []), stage.name)
        self.arguments = list(devices.replicate((state, data, jax.random.key(0))))
        self.step = jax.jit(method.train_step, donate_argnums=0)

    def __call__(self) -> Any:
        with devices.sharing_batches():
            self.arguments[0], losses = self.step(*self.arguments)
        return self.arguments[0], losses


def batch_of(stage: Stage, data: Tree) -> tuple[int, int]:
    """How many items the stage's batch has, and how many pixels. A row of a table counts as one pixel."""
    batch = jax.eval_shape(stage.sample, jax.random.key(0), data)
    count = next(
        len(leaf) for leaf in [*([batch["valid"]] if "valid" in batch else []), *jax.tree.leaves(batch)] if leaf.ndim
    )
    return count, batch["valid"].size if "valid" in batch else count


def with_batch(stage: Stage, data: Tree, count: int) -> Stage:
    """The stage with a batch of `count` items, joined from its own, so that no config field need be known."""
    own = batch_of(stage, data)[0]

    def sample(key: jax.Array, data: Tree) -> Tree:
        batches = jax.vmap(stage.sample, (0, None))(jax.random.split(key, -(-count // own)), data)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count] if x.shape[1:2] == (own,) else x[0], batches)

    return stage if count == own else replace(stage, sample=sample)
