"""Reads a raster of labels as a truth: 1 for changed, 0 for unchanged and NaN for unlabelled."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from hcdjax.data.masks import levels_of, listed
from hcdjax.data.nodata import without_value
from hcdjax.data.raster import Raster
from hcdjax.errors import InputError

GREY = 0x010101  # Times a level, the code of that grey.
logger = logging.getLogger(__name__)


def as_truth(raster: Raster, ignore: float | None = None) -> Raster:
    """A raster as one band with 1 for changed and 0 for unchanged. The log states the rule that was applied."""
    raster = _grey(raster)
    picture = raster.overview(2**24)[..., 0]
    if ignore is None and np.mean(picture == 255) > 0.5 and levels_of(picture).tolist() == [1, 255]:
        raster, picture = without_value(raster, 255, every_band=True), np.where(picture == 255, np.nan, picture)
    values = picture[np.isfinite(picture) & (picture != ignore)]
    levels = np.unique(values).tolist()
    if ignore is None and len(levels) == 3 and (levels == [0, 1, 255] or (levels[0] < 0 and levels[1] == 0)):
        ignore = levels.pop(2 if levels[0] == 0 else 0)
    if not levels:
        raise InputError(f"{raster.name} has no labelled pixel. Check its no-data value and --truth_ignore.")

    known = np.where(picture == ignore, 0, picture)
    burnt = np.isnan(picture).sum() > (picture == 0).sum()
    if (burnt and len(levels) == 1 and levels[0] > 0) or (len(levels) > 2 and _are_ids(np.nan_to_num(known + burnt))):
        return _as_labelled(raster, levels, ignore, burnt)
    cut = (levels[0] + levels[-1]) / 2 if len(levels) > 1 else 0.5
    undecided = np.mean(np.abs(values - cut) < (levels[-1] - levels[0]) / 4, where=values != ignore)
    if 2 < len(levels) <= 5 or undecided > 0.1:
        raise InputError(
            f"{raster.name} is not a map of two classes: it holds {listed(np.array(levels))}. "
            f"Name those that mean change, as by --truth_changed={levels[-1]:g}, and any unlabelled by --truth_ignore."
        )
    if burnt and len(levels) == 2 and levels[0] > 0:
        classes = (
            f"{levels[0]:g} is taken as unchanged and {levels[1]:g} as changed. If both mark changes, make them 1."
        )
        raster = raster.warned(f"{raster.name}: {classes}")
    ignored = "" if ignore is None else f", {ignore:g} is unlabelled"
    logger.info("Truth: values above %g are changed, the rest unchanged%s.", cut, ignored)
    return raster.mapped(lambda x: np.where(np.isnan(x) | (x == ignore), np.nan, x > cut).astype(np.float32))


def with_classes(raster: Raster, changed: Sequence[float | str], ignore: float | None) -> Raster:
    """The truth in which these values, or colours such as "ff0000", are changed, and all others are not."""
    is_colour = raster.bands >= 3
    codes = [_code(each, is_colour, raster.name) for each in changed]
    raster = raster.mapped(_coded, bands=1)
    found = levels_of(raster.overview(2**24))
    absent = [each for each, code in zip(changed, codes, strict=True) if code not in found]
    if len(absent) == len(codes) and len(found) > 1:
        held = ", ".join(f"{int(code):06x}" for code in found[:8]) if is_colour else listed(found)
        raster = raster.warned(
            f"{raster.name} holds none of --truth_changed, but {held}. So nothing counts as changed."
        )
    unlabelled = np.nan if ignore is None else ignore * (GREY if is_colour else 1)
    logger.info("Truth: %s is changed, the rest unchanged.", ", ".join(map(str, changed)))
    return raster.mapped(lambda x: np.where(np.isnan(x) | (x == unlabelled), np.nan, np.isin(x, codes)).astype("f4"))


def _coded(values: np.ndarray) -> np.ndarray:
    """[..., bands] → [..., 1]. A colour becomes its hexadecimal number, which float32 holds exactly."""
    return values[..., :1] if values.shape[-1] < 3 else values[..., :3] @ np.array([[65536], [256], [1]], np.float32)


def _code(value: float | str, is_colour: bool, name: str) -> np.float32:
    text = str(value).strip().replace("−", "-")
    if is_colour and re.fullmatch(r"#?[\da-f]{6}", text, re.I):
        return np.float32(int(text.lstrip("#"), 16))
    try:
        return np.float32(float(text) * (GREY if is_colour else 1))
    except ValueError:
        form = "colours, such as ff0000,ffff00" if is_colour else "numbers, such as 1,2,3"
        raise InputError(f"For {name}, --truth_changed takes {form}. It cannot be {text!r}.") from None


def _colour_advice(colours: np.ndarray) -> str:
    codes, counts = np.unique(_coded(colours), return_counts=True)
    common = [f"{int(code):06x}" for code in codes[np.argsort(-counts)[:6]]]
    return f"The commonest are {', '.join(common)}. Say which mean change, as by --truth_changed={common[-1]}."


def _as_labelled(raster: Raster, levels: list[float], ignore: float | None, burnt: bool) -> Raster:
    """Changed wherever there is a label: on a background of no data if they are `burnt`, and else of 0."""
    background = "no data" if burnt else "0"
    logger.info(
        "Truth: the labels %s are changed, and their background of %s is not.", listed(np.array(levels)), background
    )
    if 1 < np.count_nonzero(levels) <= 5:
        raster = raster.warned(f"{raster.name}: its values are taken as the ids of changed polygons, not as classes.")

    def changed(x: np.ndarray) -> np.ndarray:
        marked = np.isfinite(x) if burnt else np.where(np.isnan(x), np.nan, x != 0)
        return np.where(x == ignore, np.nan, marked).astype(np.float32)

    return raster.mapped(changed)


def _are_ids(picture: np.ndarray) -> bool:
    """Whether the values number regions on a background of 0: each is about one region, or many lie in flat patches.

    A few classes have many regions each, and shades of grey lie along edges.
    """
    from scipy import ndimage

    levels = np.unique(picture)
    if len(levels) < 4 or levels[0] != 0 or (levels % 1).any() or np.mean(picture == 0) < 0.2:
        return False
    middling = np.abs(picture[:, 1:] - levels[-1] / 2) < levels[-1] / 4
    if len(levels) > 6 and np.sum(middling & (np.diff(picture) == 0)) > 0.6 * middling.sum() > 0.1 * np.sum(
        picture > 0
    ):
        return True
    numbered, regions, touching = np.searchsorted(levels, picture), 0, np.ones((3, 3))
    for number, box in enumerate(ndimage.find_objects(numbered), 1):
        regions += ndimage.label(numbered[box] == number, touching)[1]
        if regions > 2 * len(levels):
            return False
    return regions == len(levels) - 1 or 2 * ndimage.label(numbered, touching)[1] > regions


def _grey(raster: Raster) -> Raster:
    """The brightest band, so that grey stored as RGB and one colour on black both work."""
    if raster.bands > 1:
        colours = raster.overview(2**20).reshape(-1, raster.bands)
        colours = colours[np.isfinite(colours).all(axis=1)]
        if len(np.unique(colours[np.ptp(colours, axis=1) > colours.max(initial=0) / 2].argmax(axis=1))) > 1:
            raise InputError(f"{raster.name} marks pixels in several colours. {_colour_advice(colours)}")
    return raster.mapped(lambda x: x.max(axis=-1, keepdims=True), bands=1)
