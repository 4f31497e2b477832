"""Trains one model on many pairs, with only one shard of them in memory."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import method_name, with_overrides
from hcdjax.core import training_data
from hcdjax.data.collection import Pairs
from hcdjax.errors import InputError
from hcdjax.pair import Pair
from hcdjax.pipeline.callbacks import Callbacks
from hcdjax.pipeline.fit import fit
from hcdjax.pipeline.prepare import prepare_training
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
from hcdjax.runtime.files import drafts_in, write_json
from hcdjax.runtime.monitoring import monitored_tiles
from hcdjax.runtime.progress import timed
from hcdjax.training.method import Sizes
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
    method = methods.build(config, Sizes(3, 3, 2**16))
    return bool(method.stages) and not method.light and not method.search


@compilation_cache()
@monitored_tiles()
def fit_collection(
    pairs: Pairs, config: ConfigDict, callbacks: Callbacks, folder: Path | None, overwrite: bool
) -> Detector:
    """The first shard is a random sample of the pairs, so it sets the scaling, the score's range and the threshold."""
    config, seconds = with_overrides(config, {"dataset": ""}), dict[str, float]()
    if not is_trainable(config):
        raise InputError(f"{method_name(config)} is fitted to each pair anew. Choose a method with networks, as xnet.")
    with timed(seconds, "read"):
        shards = Shards(pairs, config)
        sample = replace(shards[0], truth=None)
        detection, _ = prepare_training(sample, config)
    detector = replace(detection.detector, labelled=frozenset(shards.labelled))
    record = RunRecord.of(sample, config, detector.method)
    record = replace(record, inputs={"the pairs": Input(sample.name, sample.before.bands, {}, shards.digest)})
    with claimed(folder, record, overwrite) if folder else nullcontext():
        if folder and stored_metrics(folder):
            logger.info("%s holds the trained model, so nothing is trained again.", folder)
            return load_model(folder, config)
        logger.info("Training%s on %s.", " with labels" * config.use_labels, sample.name)
        detection = replace(detection, detector=detector)
        detection = fit(detection, _TrainingData(shards, detector), folder, seconds, callbacks)
        with timed(seconds, "score"):
            detection = _thresholded(detection)
        if folder:
            metrics = {"pairs": len(pairs), "supervised": config.use_labels, "seconds": seconds}
            with drafts_in(folder) as draft_of:
                write_training(draft_of, detection)
                write_json(draft_of("metrics.json"), metrics)
    return detection.detector


def _thresholded(detection: Detection) -> Detection:
    scored = score(detection, None, None)
    assert scored
    return threshold(refine(scored, None))
