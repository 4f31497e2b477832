"""Trains one model on many pairs, with only one shard of them in memory."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import method_name, with_overrides
from hcdjax.core import training_data
from hcdjax.data.collection import Pairs
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.methods.pretrained import weights
from hcdjax.methods.pretrained.training import STAGE
from hcdjax.pair import Pair
from hcdjax.pipeline.callbacks import Callbacks
from hcdjax.pipeline.examples import Examples
from hcdjax.pipeline.fit import fit
from hcdjax.pipeline.prepare import SOME_SIZES, prepare_training
from hcdjax.pipeline.pretraining import example_shards
from hcdjax.pipeline.prior import cached_prior
from hcdjax.pipeline.refine import refine
from hcdjax.pipeline.score import score
from hcdjax.pipeline.shards import Shards
from hcdjax.pipeline.threshold import threshold
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import claimed, stored_metrics, write_training
from hcdjax.runs.model import Detector, load_model
from hcdjax.runs.record import Input, RunRecord
from hcdjax.runtime.compiling import compilation_cache
from hcdjax.runtime.files import atomic_write, drafts_in, write_json
from hcdjax.runtime.monitoring import monitored_tiles
from hcdjax.runtime.progress import quiet, timed
from hcdjax.training.method import Method
from hcdjax.training.model import Tree

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _TrainingData(Sequence[Tree]):
    """Each shard's, made when it is asked for. All have the same shapes."""

    shards: Shards
    detector: Detector

    def __len__(self) -> int:
        return len(self.shards)

    def __getitem__(self, index: int) -> Tree:  # type: ignore[override]
        scene, detector = self.shards[index], self.detector
        data = training_data(detector.read(scene, scene.grid.window))
        data["pixels"] = data["pixels"][
            np.linspace(0, len(data["pixels"]) - 1, detector.sizes.pixels).round().astype(int)
        ]
        if scene.truth:
            truth = scene.truth.read()[..., 0]
            data |= {"truth": np.nan_to_num(truth), "labelled": ~np.isnan(truth)}
        if detector.method.uses_prior:
            data["prior"] = cached_prior(Pair.of(data), detector.config.prior)
        return data


def is_trainable(config: ConfigDict) -> bool:
    """Whether one model of the method can serve many pairs. The others are fitted to each pair anew."""
    method = methods.build(config, SOME_SIZES)
    return _is_pretraining(method) or (bool(method.stages) and not method.light and not method.search)


def _is_pretraining(method: Method) -> bool:
    return any(stage.name == STAGE for stage in method.stages) and bool(method._span)


@compilation_cache()
@monitored_tiles()
def fit_collection(
    pairs: Pairs, config: ConfigDict, callbacks: Callbacks, folder: Path | None, overwrite: bool
) -> Detector:
    config, seconds = with_overrides(config, {"dataset": ""}), dict[str, float]()
    if not is_trainable(config):
        raise InputError(
            f"{method_name(config)} is fitted to each pair anew. Choose a method with networks, as xnet, or with "
            "labels, pretrained:finetune."
        )
    with timed(seconds, "read"):
        course = (_of_examples if _is_pretraining(methods.build(config, SOME_SIZES)) else _of_shards)(pairs, config)
    detection, sample = course.detection, course.detection.scene
    record = RunRecord.of(sample, config, detection.detector.method)
    record = replace(record, inputs={"the pairs": Input(course.name, sample.before.bands, {}, course.digest)})
    with claimed(folder, record, overwrite) if folder else nullcontext():
        if folder and stored_metrics(folder):
            logger.info("%s holds the trained model, so nothing is trained again.", folder)
            return load_model(folder, config)
        logger.info("Training%s on %s.", " with labels" * config.use_labels, course.name)
        with course.data(folder) as data:
            detection = fit(detection, data, folder, seconds, callbacks)
        with timed(seconds, "score"):
            detection = course.finished(detection)
        if folder:
            _write(folder, detection, {"pairs": course.pairs, "supervised": config.use_labels, "seconds": seconds})
    return detection.detector


class _Course(NamedTuple):
    """How a method trains on a collection. The detection's scene is the sample that callbacks see."""

    detection: Detection
    name: str
    pairs: int
    digest: str
    data: Callable[[Path | None], AbstractContextManager[Sequence[Tree]]]
    finished: Callable[[Detection], Detection]


def _of_shards(pairs: Pairs, config: ConfigDict) -> _Course:
    """The first shard is a random sample of the pairs, so it sets the scaling, the score's range and the threshold."""
    shards = Shards(pairs, config)
    detection, _ = _prepared(shards[0], config, shards.labelled)
    data = nullcontext(_TrainingData(shards, detection.detector))
    return _Course(detection, detection.scene.name, len(pairs), shards.digest, lambda _: data, _thresholded)


def _of_examples(pairs: Pairs, config: ConfigDict) -> _Course:
    with quiet():
        examples = Examples(pairs, config)
    detection, sample = _prepared(pairs[examples.names[0]], config, examples.labelled)
    data, count = partial(example_shards, examples, sample), len(examples.names)
    return _Course(detection, f"{count:,} pairs", count, examples.digest, data, _for_any_sensors)


def _prepared(sample: Scene, config: ConfigDict, labelled: set[int]) -> tuple[Detection, Tree]:
    detection, data = prepare_training(replace(sample, truth=None), config)
    return replace(
        detection, detector=replace(detection.detector, labelled=detection.detector.labelled | labelled)
    ), data


def _write(folder: Path, detection: Detection, metrics: dict[str, Any]) -> None:
    with drafts_in(folder) as draft_of:
        write_training(draft_of, detection)
        if not (detector := detection.detector).scalings:
            with atomic_write(draft_of(weights.FILE)) as file:
                weights.Weights(detector.params, detector.labelled).save(file)
        write_json(draft_of("metrics.json"), metrics)


def _for_any_sensors(detection: Detection) -> Detection:
    """Without all that was fitted to the sample."""
    model = replace(detection.detector.model, constants={})
    return replace(detection, detector=replace(detection.detector, model=model, scalings=(), threshold=math.nan))


def _thresholded(detection: Detection) -> Detection:
    scored = score(detection, None, None)
    assert scored
    return threshold(refine(scored, None))
