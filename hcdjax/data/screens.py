"""Turns a quality layer or a user's mask into 1 where pixels are left out, and 0 elsewhere."""

import logging

import numpy as np

from hcdjax.data.grids import covered
from hcdjax.data.products.quality import NOT_ZERO, Coding, candidates
from hcdjax.data.raster import Grid, Raster

NEARLY_ALL = 0.8
logger = logging.getLogger(__name__)


def coded_screens(layer: Raster, within: Grid | None, remedy: str) -> list[Raster]:
    """One for each band whose name and values are those of a provider's quality layer."""
    screens = []
    for band, name in enumerate(layer.band_names, 1):
        if codings := candidates(name):
            values = layer.select([band]).probe(covered(layer.grid, within))
            if coding := next((coding for coding in codings if coding.fits(levels_of(values))), None):
                logger.info("%s: the mask %s leaves out %s.", layer.name, name, coding.rule)
                screens.append(_screen(layer.select([band]), coding, values, remedy))
    return screens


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
    warning = f"The mask {layer.name} leaves out {share:.0%} of its pixels ({coding.rule}). It holds {listed(levels)}."
    return layer.mapped(left_out, bands=1).warned(*[f"{warning} {remedy}"] * int(doubtful))
