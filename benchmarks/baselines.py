"""The plain detectors that a user would try first, as methods. They see the images without a logarithm."""

from collections.abc import Callable

import numpy as np
from ml_collections import ConfigDict
from scipy import ndimage

import hcdjax
from hcdjax.ops import thresholds
from hcdjax.pair import Pair

SIGMA = 2.0


def grey(image: np.ndarray) -> np.ndarray:
    """The blurred mean of the bands, standardised."""
    values = ndimage.gaussian_filter(image.mean(axis=-1), SIGMA)
    return (values - values.mean()) / values.std()


def stretched(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / np.ptp(values)


def grey_difference(pair: Pair) -> np.ndarray:
    return np.abs(grey(pair.after) - grey(pair.before))


def otsu_after(pair: Pair) -> np.ndarray:
    """The smaller class of the after image."""
    values = stretched(grey(pair.after))
    return -values if (values >= float(thresholds.otsu(thresholds.histogram(values)))).mean() > 0.5 else values


def dark_after(pair: Pair) -> np.ndarray:
    """This one is told that change is dark, as a flood is in radar."""
    return -grey(pair.after)


def config_of(score: Callable[[Pair], np.ndarray]) -> ConfigDict:
    def build(config: ConfigDict, sizes: object) -> hcdjax.Method:
        return hcdjax.Method(lambda model, pair: {"score": stretched(score(pair))}, tiled=False)

    build.__name__ = score.__name__
    config = hcdjax.base_config(build)
    config.update(scaling="standard", log={"before": "no", "after": "no"}, crf={"iterations": 0})
    return config


CONFIGS = {score.__name__: config_of(score) for score in (grey_difference, otsu_after)}
