"""The plain detectors that a user would try first. Each gives a boolean map."""

import numpy as np
from scipy import ndimage

from hcdjax import metrics
from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.ops import thresholds

SIGMA = 2.0


def grey(raster: Raster) -> np.ndarray:
    """The blurred mean of the bands, standardised."""
    values = ndimage.gaussian_filter(np.nan_to_num(raster.read()).mean(axis=-1), SIGMA)
    return (values - values.mean()) / values.std()


def above_otsu(values: np.ndarray) -> np.ndarray:
    scaled = (values - values.min()) / np.ptp(values)
    return scaled >= float(thresholds.otsu(thresholds.histogram(scaled)))


def agreement(changed: np.ndarray, scene: Scene) -> dict[str, float]:
    truth = scene.rasters["truth"].read()[..., 0]
    known = ~np.isnan(truth)
    return metrics.agreement(metrics.confusion(changed[known], truth[known] == 1))


def grey_difference(scene: Scene) -> np.ndarray:
    return above_otsu(np.abs(grey(scene.after) - grey(scene.before)))


def otsu_after(scene: Scene) -> np.ndarray:
    """The smaller class of the after image."""
    bright = above_otsu(grey(scene.after))
    return bright ^ (bright.mean() > 0.5)


def dark_after(scene: Scene) -> np.ndarray:
    """This one is told that change is dark, as a flood is in radar."""
    return ~above_otsu(grey(scene.after))
