"""Reads a scene as a trained model expects it."""

import logging
from dataclasses import replace

import numpy as np

from hcdjax.data.raster import Raster
from hcdjax.data.scaling import Scaling
from hcdjax.data.scene import Scene
from hcdjax.data.units import converted
from hcdjax.errors import InputError

logger = logging.getLogger(__name__)


def suited(scene: Scene, scalings: tuple[Scaling, Scaling]) -> Scene:
    """The scene for a model that was trained with these scalings."""
    if scene.literal and not scalings[0].source:
        literal = scene.literal()
        if [literal.before.bands, literal.after.bands] == [scaling.input_bands for scaling in scalings]:
            warning = (
                "The model is of an earlier hcdjax, which took angles, quality bands and untagged fills for data. "
                "The images are read as it knew them. Train it again to leave those out."
            )
            scene = replace(literal, before=literal.before.warned(warning))
    images = scene.before, scene.after
    before, after = (_checked(_in_unit(x, by.unit), by) for x, by in zip(images, scalings, strict=True))
    return replace(scene, before=before, after=after)


def _in_unit(raster: Raster, unit: str) -> Raster:
    units = {raster.unit, unit}
    if len(units) == 1 or "" in units or ("linear" in units and "dB" not in units):
        return raster
    if "linear" in units:
        was, now = ("in dB", "is not") if unit == "dB" else ("as power or amplitude", "is in dB")
        raise InputError(f"The model was trained on radar {was}, but {raster.name} {now}. Give it in the same unit.")
    logger.info("%s is converted from %s to %s, which the model was trained on.", raster.name, raster.unit, unit)
    return converted(raster, unit)


def _checked(raster: Raster, scaling: Scaling) -> Raster:
    """Warns of an image that the model would see as all black or all white."""
    if raster.bands != scaling.input_bands:
        return raster
    pixels = raster.probe().reshape(-1, raster.bands)[::7]
    scaled = scaling(pixels[np.isfinite(pixels).all(axis=1)])
    if not scaled.size or np.mean((scaled <= scaling.levels[:, 0]) | (scaled >= scaling.levels[:, 1])) < 0.9:
        return raster
    warning = f"{raster.name} lies outside the values that the model was trained on. Give it in the same units."
    return raster.warned(warning)
