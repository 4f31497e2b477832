"""A method made ready to train on random pixels, for the benchmarks that measure only speed."""

from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

import hcdjax
from hcdjax.config import with_overrides
from hcdjax.tiling import devices
from hcdjax.training.method import Method
from hcdjax.training.model import Model, Tree
from hcdjax.training.stage import Stage
from hcdjax.training.step import TrainState

BANDS = 7, 10  # Those of the papers' `texas`.


def random_pair(side: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [rng.random((side, side, bands), np.float32) for bands in BANDS]


class Workload(NamedTuple):
    method: Method
    model: Model
    data: Tree

    @classmethod
    def of(cls, config: ConfigDict, side: int) -> "Workload":
        coarse = with_overrides(config, {"prior.scales": ((8, 5),)})  # Any prior serves a train step.
        method, data = hcdjax.setup(config if config.method == "prior" else coarse, *random_pair(side))
        return cls(method, method.init(jax.random.key(0), data).model, jax.device_get(data))


class Stepper:
    """Each call takes one train step of a stage as a run does, from where the last left off."""

    def __init__(self, workload: Workload, stage: Stage) -> None:
        method, model, data = workload
        state = method.start_stage(TrainState(np.int32(0), model, []), stage.name)
        self.arguments = list(devices.replicate((state, data, jax.random.key(0))))
        self.step = jax.jit(method.train_step, donate_argnums=0)

    def __call__(self) -> Any:
        with devices.sharing_batches():
            self.arguments[0], losses = self.step(*self.arguments)
        return self.arguments[0], losses
