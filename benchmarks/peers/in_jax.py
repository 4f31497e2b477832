"""hcdjax's own steps, and the problem that they set the peers."""

import jax
import numpy as np

import hcdjax
from benchmarks.peers.problem import Problem, Trainer
from hcdjax.experiments.workloads import Stepper, Workload, random_pair
from hcdjax.training.model import Tree
from hcdjax.training.step import Objective, total

VERSION = jax.__version__
SIDE = 256


def problem(method: str, settings: dict[str, float]) -> Problem:
    config = hcdjax.load_config(f"{method}:paper", settings)
    built, model, data = Workload.of(config, random_pair(SIDE))
    (stage,) = built.stages
    batch = jax.device_get(jax.jit(stage.sample)(jax.random.key(0), data))
    return Problem(
        method,
        settings,
        layers(model.params),
        batch["before"],
        batch["after"],
        batch["no_change_weight"],
        {name: term.weight for name, term in stage.active_terms.items()},
        config.train.learning_rate,
        config.network.dropout,
        config.train.get("crop", 0),
    )


def layers(params: Tree) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    return {
        name: [(np.array(conv["kernel"]), np.array(conv["bias"])) for _, conv in sorted(network.items())]
        for name, network in sorted(params.items())
    }


def trainer(problem: Problem, setting: str) -> Trainer:
    """The step of a real run, which unlike the peers' also cuts and flips a new batch."""
    settings = problem.settings | {"network.dropout": problem.dropout}
    workload = Workload.of(hcdjax.load_config(f"{problem.method}:paper", settings), random_pair(SIDE))
    (stage,), key = workload.method.stages, jax.random.key(0)

    @jax.jit
    def loss_and_gradient(data: Tree) -> tuple[jax.Array, Tree]:
        objective = Objective(stage, stage.active_terms, workload.model, stage.sample(key, data), key)
        values, gradient, _ = objective.differentiate()
        return total(stage.active_terms, values), gradient

    def gradient() -> tuple[float, np.ndarray]:
        loss, parts = loss_and_gradient(workload.data)
        return float(loss), np.concatenate([part.ravel() for part in jax.tree.leaves(layers(parts))])

    return Trainer(Stepper(workload, stage), gradient)
