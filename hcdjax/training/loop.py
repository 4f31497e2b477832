"""The one training loop: runs a method's stages, and can stop and go on at any step."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from hcdjax.errors import InputError, TrainingError
from hcdjax.runtime import devices, stopping
from hcdjax.runtime.progress import progress_bar
from hcdjax.training.checkpoints import Checkpoints
from hcdjax.training.method import Method, Stage
from hcdjax.training.model import Model, Tree
from hcdjax.training.step import TrainState, initial_model, initial_state, make_train_step

STEPS_BETWEEN_CHECKS = 10  # Reading the losses makes the host wait for the device.
logger = logging.getLogger(__name__)

History = dict[str, dict[str, np.ndarray]]  # Each term's value at each step, by stage and term.


@dataclass
class _Progress:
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
            "batch_stats": self.model.batch_stats,
            "optimizer": {str(i): leaf for i, leaf in enumerate(self.optimizer)},
            "refreshed": self.refreshed,
            "history": self.history,
        }

    def restore(self, tree: Tree) -> None:
        leaves = tree.get("optimizer", {})
        self.model = replace(self.model, params=tree["params"], batch_stats=tree.get("batch_stats", {}))
        self.step, self.optimizer = int(tree["step"]), [leaves[str(i)] for i in range(len(leaves))]
        self.refreshed, self.history = tree.get("refreshed", {}), tree["history"]


def train(
    method: Method, data: Tree, seed: int, dtype: str = "float32", checkpoints: Checkpoints | None = None
) -> tuple[Model, History]:
    """Prepares the data, runs what is left of the stages, and calibrates the model."""
    prepare_key, init_key, train_key = jax.random.split(jax.random.key(seed), 3)
    data = {**data, **method.prepare(prepare_key, data)}
    progress = _Progress(initial_model(method, data, init_key, dtype))
    if checkpoints and (stored := checkpoints.restore()):
        progress.restore(stored)
        logger.info("Resuming from step %d.", progress.step)

    first = 0
    for number, stage in enumerate(method.stages):
        if not stage.active_terms and stage.steps:
            raise InputError(f"Every loss weight of the stage {stage.name!r} is zero. Give one a value.")
        if progress.step < first + stage.steps:
            _run_stage(stage, first, progress, data, jax.random.fold_in(train_key, number), checkpoints)
        first += stage.steps
    if checkpoints and progress.step:
        checkpoints.save(progress.step, progress.to_tree())

    model = jax.device_get(progress.model)
    model = replace(model, constants=jax.device_get(method.calibrate(model, {**data, **progress.refreshed})))
    return model, {stage.name: progress.history[stage.name] for stage in method.stages if stage.steps}


def _run_stage(
    stage: Stage, first: int, progress: _Progress, data: Tree, key: jax.Array, checkpoints: Checkpoints | None
) -> None:
    step = progress.step - first
    state = initial_state(stage, jax.device_get(progress.model))
    if step:
        optimizer = jax.tree.unflatten(jax.tree.structure(state.optimizer), progress.optimizer)
        state = TrainState(np.int32(step), state.model, optimizer)  # type: ignore[arg-type]
    else:
        progress.history[stage.name] = {name: np.zeros(stage.steps, np.float32) for name in stage.active_terms}
    state, on_device, key = devices.replicate((state, {**data, **progress.refreshed}, key))
    train_step, saved_at = make_train_step(stage), time.monotonic()

    with progress_bar(stage.name, stage.steps, step) as bar, _saved_on_stop(progress, checkpoints):
        while step < stage.steps:
            if stage.refresh and step in stage.refresh_at:
                fresh = jax.device_get(stage.refresh(jax.device_get(state.model), {**data, **progress.refreshed}))
                progress.refreshed.update(fresh)
                on_device.update(devices.replicate(fresh))
            end = min(step + STEPS_BETWEEN_CHECKS, stage.steps, *(at for at in stage.refresh_at if at > step))
            losses = []
            for _ in range(step, end):
                state, values = train_step(state, on_device, key)
                losses.append(values)
            _record(jax.device_get(losses), progress.history[stage.name], stage.name, step)
            bar.update(end - step)
            step = end
            progress.step = first + step
            progress.model, progress.optimizer = state.model, jax.tree.leaves(state.optimizer)

            stopping.check()
            if checkpoints and time.monotonic() - saved_at >= checkpoints.interval:
                checkpoints.save(progress.step, progress.to_tree())
                saved_at = time.monotonic()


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
def _saved_on_stop(progress: _Progress, checkpoints: Checkpoints | None) -> Iterator[None]:
    with stopping.deferred(checkpoints is not None):
        try:
            yield
        except stopping.Stopped:
            if checkpoints:
                checkpoints.save(progress.step, progress.to_tree())
            raise
