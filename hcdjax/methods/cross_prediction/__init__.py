"""Cross-prediction, the default method: one image predicts the other, except where a kind of change has occurred.

docs/default-method.md gives the reason for each step, and what each is worth.
"""

from functools import partial

import jax
import numpy as np
from flax import serialization
from ml_collections import ConfigDict

from hcdjax.config import THRESHOLD_RULES, choice, fields, from_fields, load_config
from hcdjax.data.scene import Pair
from hcdjax.methods.cross_prediction import evidence, sample, trust
from hcdjax.methods.cross_prediction.options import choose, find_options
from hcdjax.ops import thresholds
from hcdjax.training.method import Method, Sizes
from hcdjax.training.model import Model, Tree

USUAL_CUT = 1.8  # In deviations of the prediction's error.


def build(config: ConfigDict, sizes: Sizes) -> Method:
    """Fields that `config` lacks, as one of an earlier release does, take the shipped values."""
    config = from_fields(dict(fields(load_config("cross_prediction"))) | dict(fields(config)))
    choice("cut", config.cut, dict.fromkeys(THRESHOLD_RULES))
    return Method(evidence.measure, evidence.HALO, calibrate=partial(calibrate, config=config), doubts=trust.doubts)


def calibrate(model: Model, data: Tree, config: ConfigDict) -> Tree:
    rng = np.random.default_rng(config.seed)
    views = sample.draw(Pair.of(data), data["pixels"], config.fit.count, config.pool_sigma)
    options = find_options(rng, views, config)
    chosen = choose(options, config.look_for)

    reverse_share = 0.0 if chosen.direction else config.reverse_share
    weights = evidence.Weights(
        config.fit.roughness, config.other_kinds, reverse_share, config.pooled_share, config.denoising
    )
    dates = views[chosen.source], views[chosen.target]
    fitted, levels, explained = evidence.fit_evidence(rng, chosen.candidate, *dates, weights, config.fit.least_error)
    cut = _cut(levels, chosen.strength, config)
    return {
        "evidence": {chosen.target: jax.tree.map(np.float32, serialization.to_state_dict(fitted))},
        "cut": np.float32(cut),
        "signs": trust.signs(chosen, options, float(np.mean(levels > cut)), explained, config),
    }


def _cut(levels: np.ndarray, strength: float, config: ConfigDict) -> float:
    """Near the split of the sample's evidence, but as high as the odds against change demand where that is faint."""
    top = float(np.quantile(levels, 0.995)) + 1e-6
    split = top * float(getattr(thresholds, config.cut)(thresholds.histogram(levels / top)))
    against = np.sqrt(2 * np.log1p(1 / (strength + 1e-4)))
    return max(np.cbrt(split * USUAL_CUT**2), config.caution * against, config.least_cut)
