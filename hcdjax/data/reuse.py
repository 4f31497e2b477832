"""Reads a scene as a trained model expects it."""

from dataclasses import replace

import numpy as np

from hcdjax.data.raster import Raster
from hcdjax.data.scaling import Scaling
from hcdjax.data.scene import Scene


def suited(scene: Scene, scalings: tuple[Scaling, Scaling]) -> Scene:
    """The scene for a model that was trained with these scalings."""
    return replace(scene, before=_checked(scene.before, scalings[0]), after=_checked(scene.after, scalings[1]))


def _checked(raster: Raster, scaling: Scaling) -> Raster:
    """Warns of an image that the model would see as all black or all white."""
    if raster.bands != scaling.input_bands:
        return raster
    pixels = raster.overview(2**16).reshape(-1, raster.bands)
    scaled = scaling(pixels[np.isfinite(pixels).all(axis=1)])
    if not scaled.size or np.mean((scaled <= scaling.levels[:, 0]) | (scaled >= scaling.levels[:, 1])) < 0.9:
        return raster
    warning = f"{raster.name} lies outside the values that the model was trained on. Give it in the same units."
    return replace(raster, warnings=tuple(dict.fromkeys((*raster.warnings, warning))))
