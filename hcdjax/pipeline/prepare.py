"""Aligns, samples and scales the scene, and builds the method: all that is quick, and may still fail on bad input."""

import logging
from dataclasses import replace

import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import method_name, with_overrides
from hcdjax.core import sizes_of, training_data, with_no_change_mask
from hcdjax.data.scene import Scene
from hcdjax.data.statistics import matched_to_model, scaled_sample
from hcdjax.errors import InputError
from hcdjax.pipeline.align import align
from hcdjax.runs.detection import Detection, preview_of
from hcdjax.runs.model import Detector, label_keys
from hcdjax.runs.released import warn_of_retired
from hcdjax.runs.released.reading import as_the_model_knew
from hcdjax.training.method import Sizes, empty_model
from hcdjax.training.model import Tree

SOME_SIZES = Sizes(3, 3, 2**16)  # For a look at a method's stages, before any pair is read.
LEARNT = "The model has learnt from this pair's truth, so its map is not scored against it."
NEEDS_OTHER_PAIRS = (
    "A method that uses labels cannot learn from a pair that it maps. Train it on others: --train=FOLDER."
)
logger = logging.getLogger(__name__)


def prepare(scene: Scene, plan: ConfigDict | Detector) -> tuple[Detection, Tree | None]:
    """A detection that has no maps yet, and its training data, which holds no truth. A trained model needs none."""
    logger.info("Scene: %s; %s. %s", scene.name, scene.grid, scene.description)
    if isinstance(plan, Detector):
        return _prepare_applying(scene, plan), None
    config = with_overrides(plan, {})
    if config.use_labels and methods.build(config, SOME_SIZES).stages:
        raise InputError(NEEDS_OTHER_PAIRS)
    detection, data = prepare_training(scene, config)
    return replace(detection, scene=_without_learnt_truth(detection.scene, scene, detection.detector)), data


def prepare_training(scene: Scene, config: ConfigDict) -> tuple[Detection, Tree]:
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
    detector = Detector(config, sizes_of(data), method, empty_model(method), scalings, labelled=method._labelled)
    return Detection(scene, detector, preview_of(scene)), data


def _prepare_applying(scene: Scene, detector: Detector) -> Detection:
    matched = matched_to_model(as_the_model_knew(scene, detector.scalings), detector.scalings)
    scene = _without_learnt_truth(matched, scene, detector)
    detector.check(scene)
    logger.info("Applying a trained %s model to %s pixels.", method_name(detector.config), f"{scene.extent.pixels:,}")
    scene = align(scene, detector.config)
    return Detection(scene, detector, preview_of(scene))


def _without_learnt_truth(scene: Scene, as_read: Scene, detector: Detector) -> Scene:
    is_learnt = as_read.truth and detector.labelled and detector.labelled & label_keys(as_read)
    return replace(scene, truth=None, after=scene.after.warned(LEARNT)) if is_learnt else scene


def sample_positions(scene: Scene, config: ConfigDict) -> np.ndarray:
    """Where in the scene each pixel of its sample lies: [h, w, 2]."""
    return scene.sample(config.sample_pixels, lambda window: [scene.extent.positions(window)])[0]
