"""A method made ready to train on random pixels, for the benchmarks that measure only speed."""

from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

import hcdjax
from hcdjax.pipeline.prepare import set_up
from hcdjax.runtime import devices
from hcdjax.training.method import Method, Stage
from hcdjax.training.model import Model, Tree
from hcdjax.training.step import initial_model, initial_state, make_train_step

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
        setup, key = set_up(hcdjax.open_scene(*random_pair(side)), config), jax.random.key(0)
        data = {**setup.data, "prior": np.random.default_rng(1).random((side, side), np.float32)}
        data |= setup.method.prepare(key, data)
        return cls(setup.method, initial_model(setup.method, data, key, config.dtype), data)


class Stepper:
    """Each call takes one train step of a stage, from where the last left off."""

    def __init__(self, workload: Workload, stage: Stage) -> None:
        state = initial_state(stage, workload.model)
        self.arguments = list(devices.replicate((state, workload.data, jax.random.key(0))))
        self.step = make_train_step(stage)

    def __call__(self) -> Any:
        self.arguments[0], losses = self.step(*self.arguments)
        return self.arguments[0], losses
