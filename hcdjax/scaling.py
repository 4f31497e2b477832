"""Scales each image's bands to the range that a method works in, after a logarithm where the image needs one."""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hcdjax.errors import InputError
from hcdjax.pair import DATES, Pair

STATISTICS_PIXELS = 2**19
CHUNK_VALUES = 2**18  # That stay in a CPU's cache while each band is picked from among them.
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
    # What is known of the image: its "unit", an index into `UNITS`; the "reading" of its scene; its bands' "names"
    # as JSON; and their "quantiles" [3, input_bands].
    source: dict[str, np.ndarray] = {}  # noqa: RUF012

    @property
    def unit(self) -> str:
        return UNITS[int(self.source.get("unit", 0))]

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """[..., input_bands] → [..., C] float32."""
        pixels = image.reshape(-1, image.shape[-1])
        result, chunk = (
            np.empty((len(pixels), len(self.bands)), np.float32),
            max(CHUNK_VALUES // image.shape[-1], 2**12),
        )
        for at in (slice(first, first + chunk) for first in range(0, len(pixels), chunk)):
            for i, band in enumerate(self.bands):
                (start, end), (low, high) = self.knots[i], self.levels[i]
                values = np.subtract(_logarithm(pixels[at, band], *self.logs[i]), start, dtype=np.float64)
                values *= (high - low) / (end - start or 1.0)
                values += low
                result[at, i] = values.clip(low, high, out=values)
        return result.reshape(*image.shape[:-1], len(self.bands))


def scale(pair: Pair, before: Scaling, after: Scaling) -> Pair:
    return Pair(before(pair.before), after(pair.after), pair.valid).blanked()


def fit_scalings(pair: Pair, kind: str, log: Mapping[str, str], units: Sequence[str]) -> list[Scaling]:
    """`fit_scaling` for both dates. `log` is by date."""
    dates = zip(DATES, pair[:2], units, strict=True)
    return [fit_scaling(valid_pixels(image, pair.valid), date, kind, log[date], unit) for date, image, unit in dates]


def valid_pixels(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """[H, W, C] → [n, C], without a copy if all are valid."""
    return image.reshape(valid.size, -1) if valid.all() else image[valid]


def fit_scaling(pixels: np.ndarray, role: str, kind: str = "clip", log: str = "auto", unit: str = "") -> Scaling:
    """Fits on valid pixels [n, bands]. Constant and repeated bands are dropped.

    `clip` maps mean ± 3σ, or the range where that is narrower, to [−1, 1]. `standard` gives mean 0 and
    deviation 1.
    `log` is "yes", "no", or "auto" for radar whose `unit` is linear and any other image with a long bright tail.
    """
    bands = _informative_bands(pixels, role)
    columns = pixels[:: -(-len(pixels) // STATISTICS_PIXELS), bands].T.astype(np.float64, order="C")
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
    for band in np.flatnonzero(pixels.min(axis=0) < pixels.max(axis=0)).tolist():
        if not (likeness[band, distinct] > 1 - 1e-8).any():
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


def skewness(values: np.ndarray) -> float:
    """Of all but the brightest thousandth, so that a few glints do not decide."""
    values = np.minimum(values, np.quantile(values, 0.999))
    return float(np.mean((centred := values - values.mean()) * centred**2) / (values.std() ** 3 or 1.0))


def guess_unit(image: np.ndarray) -> str:
    """Gives "dB" or "linear" if the values [h, w, C] look like radar, and otherwise nothing. NaN is no data."""
    values = np.where(image[..., 0] == 0, np.nan, image[..., 0])
    known = values[np.isfinite(values)]
    if len(known) < 64 or image.shape[2] > 2 or is_picture(image):
        return ""
    if -35 < np.median(known) < -3:
        return "dB"
    return "linear" if known.min() > 0 and _is_speckled(values) else ""


def is_picture(values: np.ndarray) -> bool:
    """Whether the values are an 8-bit rendering, in whatever type: 0 to 255, or the same divided by 255."""
    values = values.ravel()[:: values.size // 2**17 | 1]
    values = values[np.isfinite(values)]
    levels = values * (255 if values.max(initial=0) <= 1 else 1)
    return bool(((levels >= 0) & (levels <= 255.01) & (np.abs(levels - levels.round()) < 1e-3)).all())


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
