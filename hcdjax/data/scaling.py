"""Radar's units, and the scaling of each image's bands to the range that a method works in."""

import logging
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from hcdjax.data import bands
from hcdjax.data.raster import Raster, is_picture
from hcdjax.data.scene import Pair, Scene
from hcdjax.errors import InputError

STATISTICS_PIXELS = 2**19
UNITS = ("", "dB", "power", "amplitude", "linear")  # Stored models hold an index into these.
LINEAR = UNITS[2:]
LONG_TAIL = 2.0  # The skewness of single-look radar intensity.
logger = logging.getLogger(__name__)


class Scaling(NamedTuple):
    """A rising map, clipped at both ends, for each band of one image that is kept."""

    input_bands: np.ndarray  # A scalar: how many bands it was fitted on.
    bands: np.ndarray  # [C], indices into those.
    logs: np.ndarray  # [C, 2]: (low, floor). With a floor, a band becomes log(max(x − low, 0) + floor) first.
    knots: np.ndarray  # [C, 2]
    levels: np.ndarray  # [C, 2], what the knots map to.
    source: dict[str, np.ndarray] = {}  # noqa: RUF012  # What is known of the image: its "unit", an index into `UNITS`.

    @property
    def unit(self) -> str:
        return UNITS[int(self.source.get("unit", 0))]

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """[..., input_bands] → [..., C] float32."""
        result = np.empty((*image.shape[:-1], len(self.bands)), np.float32)
        for i, band in enumerate(self.bands):
            (start, end), (low, high) = self.knots[i], self.levels[i]
            values = np.subtract(_logarithm(image[..., band], *self.logs[i]), start, dtype=np.float64)
            values *= (high - low) / (end - start or 1.0)
            values += low
            result[..., i] = values.clip(low, high, out=values)
        return result


def scale(pair: Pair, before: Scaling, after: Scaling) -> Pair:
    return Pair(before(pair.before), after(pair.after), pair.valid).blanked()


def scaled_sample(
    scene: Scene, pixels: int, kind: str, log_before: str = "auto", log_after: str = "auto"
) -> tuple[Pair, tuple[Scaling, Scaling]]:
    """`Scene.sample` of the pair, scaled by its own statistics, and those scalings."""
    pair = Pair(*scene.sample(pixels, scene.read))
    before = fit_scaling(pair.before[pair.valid], "before", kind, log_before, scene.before.unit)
    after = fit_scaling(pair.after[pair.valid], "after", kind, log_after, scene.after.unit)
    return scale(pair, before, after), (before, after)


def fit_scaling(pixels: np.ndarray, role: str, kind: str = "clip", log: str = "auto", unit: str = "") -> Scaling:
    """Fits on valid pixels [n, bands]. Constant and repeated bands are dropped.

    `clip` maps mean ± 3σ, or the range where that is narrower, to [−1, 1]. `standard` gives mean 0 and
    deviation 1.
    `log` is "yes", "no", or "auto" for radar whose `unit` is linear and any other image with a long bright tail.
    """
    bands = _informative_bands(pixels, role)
    columns = pixels[:: -(-len(pixels) // STATISTICS_PIXELS), bands].T.astype(np.float64)
    if log == "yes" and columns.min() < 0:
        raise InputError(f"The {role} image has negative values, so it may be in dB. Set --config.log.{role}=no.")
    linear = unit in LINEAR or (unit != "dB" and np.median([skewness(x) for x in columns]) > LONG_TAIL)
    logged = log == "yes" or (log == "auto" and linear)
    state, other = ("its logarithm", "no") if logged else ("linear", "yes")
    logger.info("The %s image is scaled as %s (--config.log.%s=%s for the other way).", role, state, role, other)
    logs = np.array([(x.min(), _floor(x - x.min()) if logged else 0.0) for x in columns])
    tables = [_table(_logarithm(x, *each), kind) for x, each in zip(columns, logs, strict=True)]
    knots, levels = (np.array(part) for part in zip(*tables, strict=True))
    return Scaling(
        np.array(pixels.shape[1]), np.array(bands), logs, knots, levels, {"unit": np.array(UNITS.index(unit))}
    )


def _table(values: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    mean, deviation = values.mean(), values.std() or 1.0
    if kind == "standard":
        return mean + deviation * np.array([-10.0, 10.0]), np.array([-10.0, 10.0])
    limits = np.clip([values.min(), values.max()], mean - 3 * deviation, mean + 3 * deviation)
    return limits, np.array([-1.0, 1.0])


def _informative_bands(pixels: np.ndarray, role: str) -> list[int]:
    """Those that vary, and are not an earlier band again under another gain and offset."""
    distinct: list[int] = []
    with np.errstate(all="ignore"):  # A constant band has no correlation.
        likeness = np.atleast_2d(np.corrcoef(pixels[:: -(-len(pixels) // 2**15)].T)) if len(pixels) > 1 else np.eye(1)
    for band, column in enumerate(pixels.T):
        if column.min() < column.max() and not (likeness[band, distinct] > 1 - 1e-8).any():
            distinct.append(band)
    if not distinct:
        raise InputError(
            f"The {role} image has one value everywhere, so it shows nothing. Check the file and its bands."
        )
    if len(distinct) < pixels.shape[1]:
        logger.info(
            "The %s image: %d of %d bands are used; the rest are constant or repeated.",
            role,
            len(distinct),
            pixels.shape[1],
        )
    return distinct


def _logarithm(values: np.ndarray, low: float, floor: float) -> np.ndarray:
    return np.log(np.maximum(values - low, 0, dtype=np.float64) + floor) if floor else values


def _floor(heights: np.ndarray) -> float:
    """Keeps the darkest pixels from becoming outliers. It follows a band's gain and ignores its offset."""
    return float(max(np.quantile(heights, 0.01), 0.02 * np.median(heights)) or 0.02 * heights.mean())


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


def suited(scene: Scene, scalings: tuple[Scaling, Scaling]) -> Scene:
    """The scene for a model that was trained with these scalings."""
    images = scene.before, scene.after
    before, after = (_within_range(_in_unit(x, by.unit), by) for x, by in zip(images, scalings, strict=True))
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


def _within_range(raster: Raster, scaling: Scaling) -> Raster:
    """Warns of an image that the model would see as all black or all white."""
    if raster.bands != scaling.input_bands:
        return raster
    pixels = raster.probe().reshape(-1, raster.bands)[::7]
    scaled = scaling(pixels[np.isfinite(pixels).all(axis=1)])
    if not scaled.size or np.mean((scaled <= scaling.levels[:, 0]) | (scaled >= scaling.levels[:, 1])) < 0.9:
        return raster
    warning = f"{raster.name} lies outside the values that the model was trained on. Give it in the same units."
    return raster.warned(warning)
