"""Fits the scalings to a scene, and matches another scene to what a stored model's scalings were fitted on."""

import json
import logging
from dataclasses import replace

import numpy as np
from ml_collections import ConfigDict

from hcdjax.data import bands
from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.data.units import converted
from hcdjax.errors import InputError
from hcdjax.pair import DATES, Pair
from hcdjax.scaling import Scaling, fit_scalings, scale, valid_pixels

OTHER_SCALE, OTHER_GAIN = 20, 2.5  # By these factors in both spread and size, an image is refused or doubted.
MOSTLY = 0.5
logger = logging.getLogger(__name__)


def scaled_sample(scene: Scene, config: ConfigDict) -> tuple[Pair, tuple[Scaling, Scaling]]:
    """`Scene.sample` of the pair, scaled by its own statistics, and those scalings."""
    pair, rasters = Pair(*scene.sample(config.sample_pixels, scene.read)), (scene.before, scene.after)
    scalings = fit_scalings(pair, config.scaling, config.log, [raster.unit for raster in rasters])
    before, after = (
        scaling._replace(source=scaling.source | _source(raster, valid_pixels(image, pair.valid), scene.reading))
        for scaling, raster, image in zip(scalings, rasters, pair[:2], strict=True)
    )
    return scale(pair, before, after), (before, after)


def _source(raster: Raster, pixels: np.ndarray, reading: int) -> dict[str, np.ndarray]:
    names = np.frombuffer(json.dumps(raster.band_names).encode(), np.uint8)
    return {"reading": np.array(reading), "names": names, "quantiles": _quantiles(pixels)}


def _quantiles(pixels: np.ndarray) -> np.ndarray:
    """The dark end, the middle and the bright end of each band: [n, bands] → [3, bands]."""
    return np.quantile(pixels[:: len(pixels) // 2**16 + 1].astype(float), (0.01, 0.5, 0.99), axis=0)


def matched_to_model(scene: Scene, scalings: tuple[Scaling, ...]) -> Scene:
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
