"""Fits the method, after its prior if it has one, and after any search for its settings."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import with_overrides
from hcdjax.data.scene import Scene
from hcdjax.pair import Pair
from hcdjax.pipeline.callbacks import Callbacks
from hcdjax.pipeline.prior import cached_prior
from hcdjax.pipeline.train import train
from hcdjax.runs.checkpoints import Checkpoints
from hcdjax.runs.detection import VIEW_PIXELS, Detection, Maps
from hcdjax.runs.model import Detector
from hcdjax.runtime.progress import timed
from hcdjax.tiling.window import Overview
from hcdjax.training.model import Tree

logger = logging.getLogger(__name__)


def fit(
    detection: Detection,
    data: Tree | Sequence[Tree],
    folder: Path | None,
    seconds: dict[str, float],
    callbacks: Callbacks,
) -> Detection:
    """The detection with a trained model and its losses. Checkpoints go in `folder`.

    `data` is the scene's training data, or that of each shard of a collection, complete with any prior.
    """
    detector = detection.detector
    if detector.config.dtype == "bfloat16" and callable(detector.config.method) and jax.default_backend() == "cpu":
        logger.warning("A CPU sums the gradients of Flax's biases in bfloat16, and so wrongly. Check with --benchmark.")
    if detector.method.uses_prior and isinstance(data, dict):
        with timed(seconds, "prior"):
            data = data | {"prior": cached_prior(Pair.of(data), detector.config.prior)}
            detection = replace(detection, maps=Maps(views=_prior_view(detection.scene, data)))
    with timed(seconds, "train"):
        if detector.method.search:
            config = _best_config(detector, data)
            detector = replace(detector, config=config, method=methods.build(config, detector.sizes))
        detection = replace(detection, detector=detector)
        checkpoints = Checkpoints(folder / "checkpoints", detector.config.checkpoint_seconds) if folder else None
        observer = callbacks.observer(detection, folder)
        model, losses = train(detector.method, data, detector.config.seed, checkpoints, observer)
    return replace(detection, detector=replace(detector, model=model), losses=losses)


def _best_config(detector: Detector, data: Tree | Sequence[Tree]) -> ConfigDict:
    """A grid search on the method's own validation error."""
    grid, errors = detector.method.search, []
    logger.info("Searching %d settings.", math.prod(map(len, grid.values())))
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    configs = [with_overrides(detector.config, settings) for settings in candidates]
    for settings, config in zip(candidates, configs, strict=True):
        model, _ = train(methods.build(config, detector.sizes), data, config.seed)
        errors.append(float(model.constants["validation_error"]))
        logger.info("Validation error %.5g with %s.", errors[-1], settings)
    return configs[np.argmin(errors)]


def _prior_view(scene: Scene, data: Tree) -> dict[str, np.ndarray]:
    """The prior is a picture of the scene only where that was learnt from whole."""
    if data["prior"].shape != scene.extent.shape:
        return {}
    view = Overview(scene.grid.window.shape, VIEW_PIXELS)
    view.add(scene.extent, np.where(data["valid"], data["prior"], np.nan)[..., None])
    return {"affinity prior": view.values}
