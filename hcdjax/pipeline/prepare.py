"""Aligns, samples and scales the scene, and builds the method: all that is quick, and may still fail on bad input."""

import logging

import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import method_name, with_overrides
from hcdjax.core import sizes_of, training_data, with_no_change_mask
from hcdjax.data.scene import Scene
from hcdjax.data.statistics import matched_to_model, scaled_sample
from hcdjax.pipeline.align import align
from hcdjax.runs.detection import Detection, preview_of
from hcdjax.runs.model import Detector
from hcdjax.runs.released import warn_of_retired
from hcdjax.runs.released.reading import as_the_model_knew
from hcdjax.training.method import empty_model
from hcdjax.training.model import Tree

logger = logging.getLogger(__name__)


def prepare(scene: Scene, plan: ConfigDict | Detector) -> tuple[Detection, Tree | None]:
    """A detection that has no maps yet, and its training data, which holds no truth. A trained model needs none."""
    logger.info("Scene: %s; %s. %s", scene.name, scene.grid, scene.description)
    if isinstance(plan, Detector):
        scene = matched_to_model(as_the_model_knew(scene, plan.scalings), plan.scalings)
        plan.check(scene)
        logger.info("Applying a trained %s model to %s pixels.", method_name(plan.config), f"{scene.extent.pixels:,}")
        scene = align(scene, plan.config)
        return Detection(scene, plan, preview_of(scene)), None
    config = with_overrides(plan, {})
    warn_of_retired(config)
    logger.info("Method: %s, on the %s schedule, seed %d.", method_name(config), config.schedule, config.seed)
    scene = align(scene, config)
    pair, scalings = scaled_sample(scene, config)
    data = training_data(pair)
    if mask := scene.no_change:
        config = with_no_change_mask(config)
        data["no_change"] = scene.sample(config.sample_pixels, lambda at: [mask.read(at)[..., 0] == 1])[0]
    method = methods.build(config, sizes_of(data))
    if method.light:
        data["places"] = sample_positions(scene, config)
    detector = Detector(config, sizes_of(data), method, empty_model(method), scalings)
    return Detection(scene, detector, preview_of(scene)), data


def sample_positions(scene: Scene, config: ConfigDict) -> np.ndarray:
    """Where in the scene each pixel of its sample lies: [h, w, 2]."""
    return scene.sample(config.sample_pixels, lambda window: [scene.extent.positions(window)])[0]
