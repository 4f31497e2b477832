"""Turns a user's masks and a product's quality layers into rasters that are 1 where pixels are left out."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hcdjax.data.bands import is_quality
from hcdjax.data.grids import covered, joined
from hcdjax.data.products.quality import NOT_ZERO, Coding, candidates, coding_of
from hcdjax.data.raster import Grid, Raster

Decide = Callable[[str, np.ndarray, bool], Coding | None]  # As `coding_of`.
NEARLY_ALL = 0.8
logger = logging.getLogger(__name__)


def coded_screens(
    layer: Raster, within: Grid | None, remedy: str, coding_of: Decide = coding_of, in_image: bool = False
) -> list[Raster]:
    """One for each band whose name and values are those of a quality layer."""
    screens = []
    for band, name in enumerate(layer.band_names, 1):
        if candidates(name) or (in_image and is_quality(name)):
            values = layer.select([band]).probe(covered(layer.grid, within))
            if coding := coding_of(name, values, in_image):
                logger.info("%s: the mask %s leaves out %s.", layer.name, name, coding.rule)
                screens.append(_screen(layer.select([band]), coding, values, remedy))
    return screens


def misfit(layer: Raster, within: Grid | None) -> str:
    """Why a layer of one band has no coding."""
    name, levels = layer.band_names[0], levels_of(layer.probe(covered(layer.grid, within)))
    why = "are not those of such a layer" if candidates(name) else "do not tell which pixels are good"
    return f"the values of {name} ({listed(levels)}) {why}"


def plain_screen(layer: Raster, within: Grid | None, remedy: str) -> Raster:
    return _screen(layer, NOT_ZERO, layer.probe(covered(layer.grid, within)), remedy)


def levels_of(values: np.ndarray) -> np.ndarray:
    return np.unique(values[np.isfinite(values)])


def listed(levels: np.ndarray) -> str:
    return ", ".join(f"{level:g}" for level in levels[:8]) + (f", … {levels[-1]:g}" if len(levels) > 8 else "")


def _screen(layer: Raster, coding: Coding, values: np.ndarray, remedy: str) -> Raster:
    """Where no value keeps a pixel, the marks were burnt onto a background of no data, and that keeps it."""
    levels = levels_of(values)
    gaps = coding.gaps and not coding.leaves_out(levels).all()

    def left_out(x: np.ndarray) -> np.ndarray:
        marked = np.where(np.isnan(x), gaps, coding.leaves_out(np.nan_to_num(x)))
        return marked.max(axis=-1, keepdims=True).astype(np.float32)

    seen = values[np.isfinite(values).any(axis=-1)] if gaps else values
    share = left_out(seen).mean() if seen.size else 0
    # Many values under the plainest rule are more likely classes or probabilities than marks.
    doubtful = share >= NEARLY_ALL or (share > 0.5 and coding is NOT_ZERO and len(levels) > 2)
    doubtful = doubtful or (coding.guessed and share > 0)
    warning = f"The mask {layer.name} leaves out {share:.0%} of its pixels ({coding.rule}). It holds {listed(levels)}."
    return layer.mapped(left_out, bands=1).warned(*[f"{warning} {remedy}"] * int(doubtful))


def as_marks(layer: Raster) -> Raster:
    """1 where any band has a value that is not zero."""
    return layer.mapped(lambda x: (np.nan_to_num(x) != 0).any(axis=-1, keepdims=True).astype(np.float32), bands=1)


def union(parts: Sequence[Raster]) -> Raster:
    """Of rasters of 0, 1 and NaN on one grid."""
    return replace(joined(parts), fetch=lambda at: np.fmax.reduce([part.fetch(at) for part in parts]))
