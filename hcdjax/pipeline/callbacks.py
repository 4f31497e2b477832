"""Lets the user's functions watch a run's training. They get copies, so they cannot change it."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import jax
import numpy as np

from hcdjax.errors import InputError
from hcdjax.pipeline.evaluate import figures
from hcdjax.pipeline.refine import refine, unfiltered_score
from hcdjax.pipeline.score import score
from hcdjax.pipeline.threshold import threshold
from hcdjax.pipeline.train import Observer
from hcdjax.runs.detection import Detection, History
from hcdjax.tiling import devices
from hcdjax.training.method import Method, calibrated
from hcdjax.training.model import Model, Tree

EVERY = 100


@dataclass(frozen=True)
class Progress:
    """What a callback is given. The scores and the metrics are computed when they are first read.

    Attributes:
        step: How many steps are done, over all stages.
        stage: The name of the stage of the last step. It is empty for a method without steps.
        losses: Each term's unweighted value in the last step.
        model: A copy of the model, which is like `state.model`.
    """

    step: int
    stage: str
    losses: dict[str, float]
    model: Model = field(repr=False)
    _detection: Detection = field(repr=False)
    _data: Tree = field(repr=False)
    _folder: Path | None = field(repr=False)

    @cached_property
    def score(self) -> np.ndarray:
        """What `Result.score` would be if training ended here: float32 [H, W]."""
        return np.array(self._mapped.maps.scores)

    @cached_property
    def unfiltered_score(self) -> np.ndarray:
        """What `Result.unfiltered_score` would be: float32 [H, W]."""
        return unfiltered_score(self._calibrated, self._data)

    @cached_property
    def metrics(self) -> dict[str, float]:
        """The `changed_fraction` and `threshold` of `score`. A truth adds `kappa`, `auc` and the rest."""
        return figures(self._mapped.maps, self._mapped.scene)

    @cached_property
    def _calibrated(self) -> Detection:
        detector = self._detection.detector
        with devices.local_only():  # So that one host may ask without the others.
            model = jax.device_get(calibrated(detector.method, self.model, self._data))
        return replace(self._detection, detector=replace(detector, model=model))

    @cached_property
    def _mapped(self) -> Detection:
        with devices.local_only():
            scored = score(self._calibrated, self._data, self._folder)
            assert scored
            return threshold(refine(scored, self._folder))


Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class Callbacks:
    """Functions to call after every so many steps, and after the last."""

    functions: tuple[Callback, ...] = ()
    every: int = EVERY

    @classmethod
    def of(cls, functions: Iterable[Callback], every: int) -> "Callbacks":
        listed = tuple(functions) if isinstance(functions, Iterable) else (None,)
        if not all(map(callable, listed)):
            raise InputError(f"callbacks must be a list of functions, not {functions!r}.")
        if not isinstance(every, numbers.Integral) or every < 1:
            raise InputError(f"every must be a whole number of steps from 1, not {every!r}.")
        return cls(listed, int(every))  # type: ignore[arg-type]

    def observer(self, detection: Detection, folder: Path | None) -> Observer | None:
        """For the training of this detection's method."""

        def notify(step: int, model: Model, data: Tree, history: History) -> None:
            so_far = _up_to(step, detection.detector.method, history)
            stage = next(reversed(so_far), "")
            losses = {name: float(values[-1]) for name, values in so_far.get(stage, {}).items()}
            copy = jax.tree.map(np.array, model)
            progress = Progress(step, stage, losses, copy, replace(detection, losses=so_far), data, folder)
            for function in self.functions:
                function(progress)

        return Observer(notify, self.every) if self.functions else None


def _up_to(step: int, method: Method, history: History) -> History:
    """The losses of the steps that are done."""
    so_far = {}
    for stage in method.stages:
        if step > 0 and stage.steps:
            so_far[stage.name] = {name: values[:step] for name, values in history[stage.name].items()}
        step -= stage.steps
    return so_far
