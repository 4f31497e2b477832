"""Tells radar as power, amplitude or dB: by its metadata, and else by its values."""

import logging
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from hcdjax.data import bands
from hcdjax.data.raster import Raster, is_picture

UNITS = ("", "dB", "power", "amplitude", "linear")  # Stored models hold an index into these.
LINEAR = UNITS[2:]
LONG_TAIL = 2.0  # The skewness of single-look radar intensity.
logger = logging.getLogger(__name__)


def with_unit(raster: Raster, probe: np.ndarray) -> Raster:
    """The sign of the values overrules a name, which a conversion often leaves as it was."""
    stem = PurePath(raster.name).stem
    named = bool(raster.unit) or bands.is_radar([name or stem for name in raster.band_names])
    values = np.where(probe == 0, np.nan, probe)[..., 0]
    known = values[np.isfinite(values)]
    if len(known) < 64 or is_picture(probe) or (raster.bands > 2 and not named):
        return replace(raster, unit="")
    stated = raster.unit or bands.unit_named(f"{raster.band_names[0]} {stem}")
    middle = np.median(known)
    if middle < 0:
        unit = "dB" if named or -35 < middle < -3 else ""
    elif named:
        unit = stated if stated in LINEAR or (stated and raster.unit and known.min() < 0) else "linear"
    else:
        unit = "linear" if known.min() > 0 and _is_speckled(values) else ""
    if unit:
        logger.info(
            "%s %s radar, %s.",
            raster.name,
            "is" if named else "looks like",
            "not in dB" if unit == "linear" else f"in {unit}",
        )
    return replace(raster, unit=unit)


def is_short_tailed_radar(raster: Raster) -> bool:
    """Whether only its unit calls for a logarithm."""
    if raster.unit not in LINEAR:
        return False
    pixels = raster.probe().reshape(-1, raster.bands)
    columns = pixels[np.isfinite(pixels).all(axis=1)].T.astype(float)
    return bool(columns.size and np.median([skewness(column) for column in columns]) <= LONG_TAIL)


def converted(raster: Raster, unit: str) -> Raster:
    """From and to dB, power and amplitude."""

    def convert(values: np.ndarray) -> np.ndarray:
        power = 10 ** (values / 10) if raster.unit == "dB" else values**2 if raster.unit == "amplitude" else values
        power = np.maximum(power, np.float32(1e-10))
        return 10 * np.log10(power) if unit == "dB" else np.sqrt(power) if unit == "amplitude" else power

    return replace(raster.mapped(convert), unit=unit)


def skewness(values: np.ndarray) -> float:
    """Of all but the brightest thousandth, so that a few glints do not decide."""
    values = np.minimum(values, np.quantile(values, 0.999))
    return float(np.mean((values - values.mean()) ** 3) / (values.std() ** 3 or 1.0))


def _is_speckled(values: np.ndarray) -> bool:
    """Whether neighbours differ in proportion to their brightness, and by more than in an optical image.

    Filtered radar is as smooth as that. It is told by its bright tail, and by values finer than a reflectance's steps.
    """
    level, step = (values[:, 1:] + values[:, :-1]).astype(float) / 2, np.abs(np.diff(values))
    level, step = level[known := np.isfinite(level)], step[known]
    if len(level) < 1000:
        return False
    dark, bright = level <= np.quantile(level, 0.25), level >= np.quantile(level, 0.75)
    proportional = step[bright].mean() > step[dark].mean() * (level[bright].mean() / level[dark].mean()) ** 0.55
    roughness, known = np.median(step / level), values[np.isfinite(values)]
    distinct = len(np.unique(known))
    tail = 0.25 if distinct > min(len(known) / 2, 2**16) else 1
    filtered = roughness > 0.04 and distinct > 1000 and skewness(known.astype(float)) > tail
    return bool(proportional and (roughness > 0.15 or filtered))
