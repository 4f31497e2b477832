"""Radar's units, and the scaling of each image's bands to the range that a method works in."""

import json
import logging
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from hcdjax.data import bands
from hcdjax.data.raster import Raster, is_picture
from hcdjax.data.scene import DATES, Pair, Scene
from hcdjax.errors import InputError

STATISTICS_PIXELS = 2**19
UNITS = ("", "dB", "power", "amplitude", "linear")  # Stored models hold an index into these.
LINEAR = UNITS[2:]
LONG_TAIL = 2.0  # The skewness of single-look radar intensity.
OTHER_SCALE, OTHER_GAIN = 20, 2.5  # By these factors in both spread and size, an image is refused or doubted.
MOSTLY = 0.5
logger = logging.getLogger(__name__)


class Scaling(NamedTuple):
    """A rising map, clipped at both ends, for each band of one image that is kept."""

    input_bands: np.ndarray  # A scalar: how many bands it was fitted on.
    bands: np.ndarray  # [C], indices into those.
    logs: np.ndarray  # [C, 2]: (low, floor). With a floor, a band becomes log(max(x − low, 0) + floor) first.
    knots: np.ndarray  # [C, 2]
    levels: np.ndarray  # [C, 2], what the knots map to.
    # What is known of the image: its "unit", an index into `UNITS`; the "reading" of its scene; its bands' "names"
    # as JSON; and their "quantiles" [3, input_bands].
    source: dict[str, np.ndarray] = {}  # noqa: RUF012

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
    before, after = (
        scaling._replace(source=scaling.source | _source(raster, image[pair.valid], scene.reading))
        for scaling, raster, image in ((before, scene.before, pair.before), (after, scene.after, pair.after))
    )
    return scale(pair, before, after), (before, after)


def _source(raster: Raster, pixels: np.ndarray, reading: int) -> dict[str, np.ndarray]:
    names = np.frombuffer(json.dumps(raster.band_names).encode(), np.uint8)
    return {"reading": np.array(reading), "names": names, "quantiles": _quantiles(pixels)}


def _quantiles(pixels: np.ndarray) -> np.ndarray:
    """The dark end, the middle and the bright end of each band: [n, bands] → [3, bands]."""
    return np.quantile(pixels[:: len(pixels) // 2**16 + 1].astype(float), (0.01, 0.5, 0.99), axis=0)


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
    images = zip(DATES, (scene.before, scene.after), scalings, strict=True)
    before, after = (_within_range(_in_unit(_in_order(x, by, role), by.unit), by) for role, x, by in images)
    return replace(scene, before=before, after=after)


def _in_order(raster: Raster, scaling: Scaling, role: str) -> Raster:
    """The model's bands, found by their names. Names of another kind, such as colours for numbers, tell nothing."""
    wanted = json.loads(scaling.source["names"].tobytes()) if "names" in scaling.source else [""]
    own = [name or f"band {i}" for i, name in enumerate(raster.band_names, 1)]
    if not all(wanted) or len(set(wanted)) < len(wanted):
        return raster
    found = [bands.find(own, name) for name in wanted]
    picks = [i + 1 for i in found if i is not None]
    if len(set(picks)) == len(wanted):
        if picks != list(range(1, raster.bands + 1)):
            logger.info("%s: the model takes %s, in that order.", raster.name, ", ".join(own[i - 1] for i in picks))
        return raster.select(picks)
    kinds = [{key[1].isdigit() for name in names for key in bands.keys(name)} for names in (wanted, own)]
    if not picks and not kinds[0] & kinds[1]:
        return raster
    fault = f"The model was trained on the bands {', '.join(wanted)}, but {raster.name} has {', '.join(own)}."
    if raster.bands != len(wanted):
        raise InputError(f"{fault} Give the same bands, as by --{role}_bands.")
    return raster.warned(f"{fault} They are taken in this order: if they are other bands, the map is wrong.")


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
    """Refuses an image on another scale than the model's, and warns of one that lies far from what it knows.

    A model that kept no quantiles is only warned of, since it gave a map when it was stored.
    """
    pixels = raster.probe().reshape(-1, raster.bands)
    pixels = pixels[:: len(pixels) // 2**18 | 1]
    pixels = pixels[np.isfinite(pixels).all(axis=1)]
    if raster.bands != scaling.input_bands or not len(pixels):
        return raster
    own, kept = _quantiles(pixels)[:, scaling.bands], scaling.source.get("quantiles")
    known = _usual_values(scaling) if kept is None else kept[:, scaling.bands]
    with np.errstate(all="ignore"):  # A band may be nearly constant.
        spread, size = np.ptp(own, axis=0) / np.ptp(known, axis=0), np.abs(own).max(axis=0) / np.abs(known).max(axis=0)
        outside = np.mean((pixels[:, scaling.bands] < known[0]) | (pixels[:, scaling.bands] > known[2]), axis=0)
        varied = np.ptp(known, axis=0) > 0
        factors = np.abs(np.log([spread, size]))
    worst = int(np.argmax(np.where(varied, outside + np.nan_to_num(factors.min(axis=0)).clip(max=1), 0)))
    fault = (
        f"{raster.name} lies outside the values that the model was trained on: band {scaling.bands[worst] + 1} has the "
        f"range {own[0, worst]:.4g} to {own[2, worst]:.4g}, against {known[0, worst]:.4g} to {known[2, worst]:.4g}."
    )
    if kept is not None and (factors > np.log(OTHER_SCALE)).all():
        raise InputError(f"{fault} It is on another scale. Give it in the model's units, or train a model on it.")
    for offset in (1000, -1000, 0.1, -0.1) if kept is not None and not raster.unit and len(varied) > 1 else ():
        if (np.abs((own[:2] - known[:2]) / offset - 1) < 0.25).all():
            return raster.warned(f"{fault} It may differ by an offset of {offset:g}, as Sentinel-2's baselines do.")
    if (varied & ((outside > MOSTLY) | (factors > np.log(OTHER_GAIN)).all(axis=0))).any():
        return raster.warned(f"Do not trust this map unchecked. {fault} Check its scale, offset, units and bands.")
    return raster


def _usual_values(scaling: Scaling) -> np.ndarray:
    """What a scaling tells of its image's `_quantiles`: the values at the mean and at up to three deviations."""
    (start, end), (low, floor) = scaling.knots.T, scaling.logs.T
    values = (start + end) / 2 + np.outer([-1, 0, 1], (end - start) / 2 * np.minimum(1, 3 / scaling.levels[:, 1]))
    return np.where(floor > 0, np.exp(np.where(floor > 0, values, 0)) - floor + low, values)
