"""Finds the unit of a radar image, and converts between units."""

import logging
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from hcdjax.data import bands
from hcdjax.data.raster import Raster
from hcdjax.scaling import LINEAR, guess_unit, is_picture

logger = logging.getLogger(__name__)


def with_unit(raster: Raster, probe: np.ndarray) -> Raster:
    """The raster with its `unit` set, from its names and from a `probe` of its values."""
    stem = PurePath(raster.name).stem
    named = bool(raster.unit) or bands.is_radar([name or stem for name in raster.band_names])
    unit = _named_unit(raster, probe, stem) if named else guess_unit(probe)
    if unit:
        logger.info(
            "%s %s radar, %s.",
            raster.name,
            "is" if named else "looks like",
            "not in dB" if unit == "linear" else f"in {unit}",
        )
    return replace(raster, unit=unit)


def _named_unit(raster: Raster, probe: np.ndarray, stem: str) -> str:
    """The sign of the values overrules a name, which a conversion often leaves as it was."""
    known = probe[..., 0][np.isfinite(probe[..., 0]) & (probe[..., 0] != 0)]
    if len(known) < 64 or is_picture(probe):
        return ""
    if np.median(known) < 0:
        return "dB"
    stated = raster.unit or bands.unit_named(f"{raster.band_names[0]} {stem}")
    return stated if stated in LINEAR or (stated and raster.unit and known.min() < 0) else "linear"


def converted(raster: Raster, unit: str) -> Raster:
    """From and to dB, power and amplitude."""

    def convert(values: np.ndarray) -> np.ndarray:
        power = 10 ** (values / 10) if raster.unit == "dB" else values**2 if raster.unit == "amplitude" else values
        power = np.maximum(power, np.float32(1e-10))
        return 10 * np.log10(power) if unit == "dB" else np.sqrt(power) if unit == "amplitude" else power

    return replace(raster.mapped(convert), unit=unit)
