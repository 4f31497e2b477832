"""Puts any method's unfiltered score through one filter and threshold, so that only the scores are compared."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from hcdjax.config import base_config, fields, load_config, with_overrides
from hcdjax.data.scene import Scene
from hcdjax.experiments.entries import applicable, split_settings
from hcdjax.ops.difference import distance_range
from hcdjax.ops.filters import local_mean
from hcdjax.pipeline.prepare import prepare_training
from hcdjax.pipeline.refine import refine
from hcdjax.pipeline.threshold import threshold
from hcdjax.runs.detection import Maps
from hcdjax.training.method import Method

FIELDS = ("smoothing", "clip_deviations", "crf.", "threshold")


def filter_settings(choice: str | ConfigDict, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The blur, cap, CRF and threshold of a config. "none" has neither blur nor CRF, and Otsu's threshold."""
    name, own = split_settings(choice) if isinstance(choice, str) else ("", {})
    config = load_config(name) if name not in ("", "none") else choice
    config = config if isinstance(config, ConfigDict) else with_overrides(base_config(""), {"crf.iterations": 0})
    config = with_overrides(config, applicable(config, settings) | own)
    return {field: value for field, value in fields(config) if field.startswith(FIELDS)}


def filtered(score: np.ndarray, scene: Scene, settings: Mapping[str, Any]) -> Maps:
    """The score [H, W] is taken for a distance, so its units do not matter."""
    config = with_overrides(base_config(lambda *_: Method(lambda *_: {})), settings)
    detection, _ = prepare_training(scene, config)
    valid, distances = ~np.isnan(score), score[..., None]
    if config.smoothing:
        distances = np.where(valid[..., None], local_mean(np.nan_to_num(distances), valid, config.smoothing), np.nan)
    detector = replace(detection.detector, limits=distance_range(distances, config.clip_deviations))
    return threshold(refine(replace(detection, detector=detector, maps=Maps(distances)), None)).maps
