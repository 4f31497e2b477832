"""The loop around a method's pure functions, which adds checkpoints, a progress bar, signals and an observer."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hcdjax.core import prepared
from hcdjax.errors import TrainingError
from hcdjax.runs.checkpoints import Checkpoints
from hcdjax.runs.detection import History
from hcdjax.runtime import stopping
from hcdjax.runtime.progress import progress_bar
from hcdjax.tiling import devices
from hcdjax.training.method import Method, calibrated
from hcdjax.training.model import Model, Tree
from hcdjax.training.step import TrainState

STEPS_BETWEEN_CHECKS = 10  # Reading the losses makes the host wait for the device.
logger = logging.getLogger(__name__)


class Observer(NamedTuple):
    """`notify(step, model, data, history)` is called every so many steps, and after the last."""

    notify: Callable[[int, Model, Tree, History], None] = lambda *_: None
    every: int = sys.maxsize


@dataclass
class _Training:
    """All that a checkpoint holds."""

    model: Model
    step: int = 0  # Over all stages.
    optimizer: list[jax.Array] = field(default_factory=list)  # The leaves, for the stage under way.
    refreshed: Tree = field(default_factory=dict)
    history: History = field(default_factory=dict)

    def to_tree(self) -> Tree:
        return {
            "step": self.step,
            "params": self.model.params,
            "variables": self.model.variables,
            "optimizer": {str(i): leaf for i, leaf in enumerate(self.optimizer)},
            "refreshed": self.refreshed,
            "history": self.history,
        }

    def restore(self, tree: Tree) -> None:
        leaves, params = tree.get("optimizer", {}), self.model.params | tree["params"]  # Empty ones are not stored.
        self.model = replace(self.model, params=params, variables=tree.get("variables", {}))
        self.step, self.optimizer = int(tree["step"]), [leaves[str(i)] for i in range(len(leaves))]
        self.refreshed, self.history = tree.get("refreshed", {}), tree["history"]


def train(
    method: Method, data: Tree, seed: int, checkpoints: Checkpoints | None = None, observer: Observer | None = None
) -> tuple[Model, History]:
    """Runs what is left of the stages, and calibrates the model."""
    data, key, observer = prepared(method, data, seed), jax.random.key(seed), observer or Observer()
    state = method.init(key, data)
    training, total = _Training(state.model), sum(stage.steps for stage in method.stages)
    if checkpoints and (stored := checkpoints.restore()):
        training.restore(stored)
        logger.info("Resuming from step %d.", training.step)

    def notify() -> None:
        observer.notify(training.step, training.model, data | training.refreshed, training.history)

    first, saved_at = 0, time.monotonic()
    for number, stage in enumerate(method.stages):
        if training.step < first + stage.steps:
            state = replace(state, model=jax.device_get(training.model))
            state = method.start_stage(state, number) if number else state
            with _saved_on_stop(training, checkpoints):
                for _ in _run_stage(method, state, first, training, data, key, observer.every):
                    if training.step % observer.every == 0 and training.step < total:
                        notify()
                    stopping.check()
                    if checkpoints and time.monotonic() - saved_at >= checkpoints.interval:
                        checkpoints.save(training.step, training.to_tree())
                        saved_at = time.monotonic()
        first += stage.steps
    if checkpoints and training.step:
        checkpoints.save(training.step, training.to_tree())

    training.model = jax.device_get(calibrated(method, jax.device_get(training.model), data | training.refreshed))
    notify()
    return training.model, {stage.name: training.history[stage.name] for stage in method.stages if stage.steps}


def _run_stage(
    method: Method, state: TrainState, first: int, training: _Training, data: Tree, key: jax.Array, every: int
) -> Iterator[None]:
    """Goes on with a stage whose step 0 is step `first` of all. It yields whenever `training` is up to date."""
    stage, step = method.stages[state.stage], training.step - first
    if step:
        optimizer = jax.tree.unflatten(jax.tree.structure(state.optimizer), training.optimizer)
        state = replace(state, step=jnp.int32(step), optimizer=optimizer)
    else:
        training.history[stage.name] = {name: np.zeros(stage.steps, np.float32) for name in stage.active_terms}
    state, on_device, key = devices.replicate((state, data | training.refreshed, key))
    train_step = jax.jit(method.train_step, donate_argnums=0)

    with progress_bar(stage.name, stage.steps, step) as bar:
        while step < stage.steps:
            if step in stage.refresh_at:
                stale = data | training.refreshed
                fresh = {name: x for name, x in method.refresh(state, stale).items() if x is not stale.get(name)}
                training.refreshed |= jax.device_get(fresh)
                on_device |= devices.replicate(fresh)
            refreshes, due = (at for at in stage.refresh_at if at > step), step + every - training.step % every
            end, losses = min(step + STEPS_BETWEEN_CHECKS, stage.steps, due, *refreshes), []
            with devices.sharing_batches():
                for _ in range(step, end):
                    state, values = train_step(state, on_device, key)
                    losses.append(values)
            _record(jax.device_get(losses), training.history[stage.name], stage.name, step)
            bar.update(end - step)
            step, training.step = end, first + end
            training.model, training.optimizer = state.model, jax.tree.leaves(state.optimizer)
            yield


def _record(losses: list[Tree], history: dict[str, np.ndarray], stage: str, start: int) -> None:
    for step, values in enumerate(losses, start):
        if broken := [repr(name) for name, value in values.items() if not np.isfinite(value)]:
            raise TrainingError(
                f"The loss term {' and '.join(broken)} is not finite at step {step} of {stage!r}. "
                "Lower the learning rate or the term's weight. Earlier checkpoints are kept."
            )
        for name, value in values.items():
            history[name][step] = value


@contextmanager
def _saved_on_stop(training: _Training, checkpoints: Checkpoints | None) -> Iterator[None]:
    with stopping.deferred(checkpoints is not None):
        try:
            yield
        except stopping.Stopped:
            if checkpoints:
                checkpoints.save(training.step, training.to_tree())
            raise
