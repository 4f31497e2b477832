"""Fits the method, after its prior if it has one, and finds the scene's light."""

import itertools
import logging
import math
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import changed
from hcdjax.data.scene import Pair, Scene
from hcdjax.methods.shared.multiscale import cached_prior
from hcdjax.pipeline.prepare import Reuse, Setup, sample_places, training_data
from hcdjax.runs.detection import VIEW_PIXELS
from hcdjax.runs.model import Detector
from hcdjax.runtime.progress import timed
from hcdjax.runtime.window import Overview, Window
from hcdjax.training.checkpoints import Checkpoints
from hcdjax.training.loop import History, train

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fitted:
    scene: Scene
    detector: Detector
    losses: History = field(default_factory=dict)
    views: dict[str, np.ndarray] = field(default_factory=dict)  # Small pictures for the report.
    light: np.ndarray | None = None  # As `Method.light` gives it.

    def read(self, window: Window) -> Pair:
        """What the method measures."""
        pair = self.detector.read(self.scene, window)
        if self.light is None:
            return pair
        return pair._replace(after=pair.after - self.scene.places(window) @ self.light.T).blanked()


def fit(setup: Setup | Reuse, folder: Path | None, seconds: dict[str, float]) -> Fitted:
    """Adds the prior to `setup.data`, where the method uses it, and trains with checkpoints in `folder`."""
    if isinstance(setup, Reuse):
        scene, detector = setup.scene, setup.detector
        if not detector.method.light:
            return Fitted(scene, detector)
        data = training_data(Pair(*scene.sample(detector.config.sample_pixels, partial(detector.read, scene))))
        return Fitted(
            scene, detector, light=detector.method.light(detector.model, data | sample_places(scene, detector.config))
        )
    config, method = setup.config, setup.method
    if method.uses_prior:
        with timed(seconds, "prior"):
            setup.data["prior"] = np.nan_to_num(cached_prior(Pair.of(setup.data), config.prior))
    with timed(seconds, "train"):
        if method.search:
            config = _best_config(setup)
            method = methods.build(config, setup.sizes)
        checkpoints = Checkpoints(folder / "checkpoints", config.checkpoint_seconds) if folder else None
        model, losses = train(method, setup.data, config.seed, config.dtype, checkpoints)
        light = method.light(model, setup.data) if method.light else None
    detector = Detector(config, setup.sizes, method, model, setup.scalings)
    return Fitted(setup.scene, detector, losses, _prior_view(setup), light)


def _best_config(setup: Setup) -> ConfigDict:
    """A grid search on the method's own validation error."""
    grid, errors = setup.method.search, []
    logger.info("Searching %d settings.", math.prod(map(len, grid.values())))
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    configs = [changed(setup.config, settings) for settings in candidates]
    for settings, config in zip(candidates, configs, strict=True):
        model, _ = train(methods.build(config, setup.sizes), setup.data, config.seed, config.dtype)
        errors.append(float(model.constants["validation_error"]))
        logger.info("Validation error %.5g with %s.", errors[-1], settings)
    return configs[np.argmin(errors)]


def _prior_view(setup: Setup) -> dict[str, np.ndarray]:
    """The prior is a picture of the scene only where that was learnt from whole."""
    scene, data = setup.scene, setup.data
    if "prior" not in data or data["prior"].shape != scene.extent.shape:
        return {}
    view = Overview(scene.grid.window.shape, VIEW_PIXELS)
    view.add(scene.extent, np.where(data["valid"], data["prior"], np.nan)[..., None])
    return {"affinity prior": view.values}
