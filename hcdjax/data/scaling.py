"""Maps each image's bands to the range that a method works in, by statistics of the valid pixels."""

import logging
from typing import NamedTuple

import numpy as np

from hcdjax.data.pair import Pair
from hcdjax.data.scene import Scene
from hcdjax.data.units import LINEAR, LONG_TAIL, UNITS, skewness
from hcdjax.errors import InputError

STATISTICS_PIXELS = 2**19
logger = logging.getLogger(__name__)


class Scaling(NamedTuple):
    """A rising map, clipped at both ends, for each band of one image that is kept."""

    input_bands: np.ndarray  # A scalar: how many bands it was fitted on.
    bands: np.ndarray  # [C], indices into those.
    logs: np.ndarray  # [C, 2]: (low, floor). With a floor, a band becomes log(max(x − low, 0) + floor) first.
    knots: np.ndarray  # [C, 2]
    levels: np.ndarray  # [C, 2], what the knots map to.
    source: dict[str, np.ndarray] = {}  # noqa: RUF012  # Its "unit", an index into `UNITS`. Format 1 has none.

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
