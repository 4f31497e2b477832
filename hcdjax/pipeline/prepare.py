"""Aligns, samples and scales the scene, and builds the method: all that is quick, and may still fail on bad input."""

import logging
from dataclasses import dataclass

import jax
import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import changed, method_name
from hcdjax.data.scaling import Scaling, scaled_sample, suited
from hcdjax.data.scene import Pair, Scene
from hcdjax.data.tiling import filled
from hcdjax.errors import InputError
from hcdjax.pipeline.align import Aligned, align
from hcdjax.runs.model import Detector
from hcdjax.runs.record import RunRecord
from hcdjax.runs.released import warn_of_retired
from hcdjax.runs.released.reading import as_the_model_knew
from hcdjax.training.method import Method, Sizes
from hcdjax.training.model import Tree

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Setup:
    """A method with its training data, which holds no truth."""

    scene: Aligned
    config: ConfigDict
    sizes: Sizes
    method: Method
    scalings: tuple[Scaling, Scaling]
    data: Tree

    def record(self) -> RunRecord:
        return RunRecord.of(self.scene.as_read, self.config, self.method)


@dataclass(frozen=True)
class Reuse:
    """A trained model that suits the scene."""

    scene: Aligned
    detector: Detector

    def record(self) -> RunRecord:
        return RunRecord.of(self.scene.as_read, self.detector.config, self.detector.method, self.detector.digest())


def prepare(scene: Scene, plan: ConfigDict | Detector) -> Setup | Reuse:
    logger.info("Scene: %s; %s. %s", scene.name, scene.grid, scene.description)
    if isinstance(plan, Detector):
        scene = suited(as_the_model_knew(scene, plan.scalings), plan.scalings)
        plan.check(scene)
        logger.info("Applying a trained %s model to %s pixels.", method_name(plan.config), f"{scene.extent.pixels:,}")
        return Reuse(align(scene, plan.config), plan)
    config = changed(plan, {})
    warn_of_retired(config)
    logger.info("Method: %s, on the %s schedule, seed %d.", method_name(config), config.schedule, config.seed)
    return set_up(scene, config)


def set_up(scene: Scene, config: ConfigDict) -> Setup:
    scene = align(scene, config)
    pair, scalings = scaled_sample(scene, config.sample_pixels, config.scaling, config.log.before, config.log.after)
    data = training_data(pair)
    if mask := scene.no_change:
        if "no_change" not in config:
            raise InputError("This method cannot use --no_change. Leave it out, or add --config=sparse_residual.")
        config = changed(config, {"no_change.source": "mask"})
        data["no_change"] = scene.sample(config.sample_pixels, lambda at: [mask.read(at)[..., 0] == 1])[0]
    sizes = Sizes(pair.before.shape[2], pair.after.shape[2], len(data["pixels"]))
    method = methods.build(config, sizes)
    return Setup(scene, config, sizes, method, scalings, data | (sample_places(scene, config) if method.light else {}))


def training_data(pair: Pair) -> Tree:
    """From a scaled sample of the scene."""
    pair = pair if pair.valid.all() else jax.device_get(filled(pair))
    return {**pair._asdict(), "pixels": np.flatnonzero(pair.valid).astype(np.int32)}


def sample_places(scene: Scene, config: ConfigDict) -> Tree:
    return {"places": scene.sample(config.sample_pixels, lambda window: [scene.places(window)])[0]}
