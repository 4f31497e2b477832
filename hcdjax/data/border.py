"""Finds the undeclared fill around a satellite's swath."""

from dataclasses import replace

import numpy as np

from hcdjax.data.raster import Raster
from hcdjax.runtime.window import Window


def without_border(raster: Raster) -> Raster:
    """Masks a constant border.

    A border has the value of a corner, which is zero or lies at an end of every band's range, and leaves a
    convex footprint, as a swath does. A lake or a cloud that is clipped to one value seldom does all that.
    """
    height, width, _ = raster.shape
    corners = [(row, col) for row in (0, height - 1) for col in (0, width - 1)]
    values = {tuple(raster.read(Window(row, col, 1, 1)).ravel().tolist()) for row, col in corners}
    for value in sorted(value for value in values if len(set(value)) == 1 and np.isfinite(value[0])):
        if (spans := _footprint(raster, value[0])) is not None:
            warning = f"{raster.name}: its constant border of {value[0]:g} is taken as no data. --nodata=none keeps it."
            return _within(raster, spans).warned(warning)
    return raster


def _footprint(raster: Raster, fill: float) -> np.ndarray | None:
    """Each row's first column and the one past its last, [H, 2], if `fill` makes a border."""
    from scipy.spatial import ConvexHull  # Slow to import, and seldom needed.

    height, width, bands = raster.shape
    if min(height, width) < 16 or not _is_long_run(raster, fill):
        return None
    spans, low, high = np.zeros((height, 2), int), np.inf, -np.inf
    for strip in raster.grid.window.strips(bands):
        values = raster.read(strip)
        image = (values != fill).any(axis=-1)
        ends = np.stack([image.argmax(axis=1), width - image[:, ::-1].argmax(axis=1)], axis=1)
        spans[strip.slices[0]] = ends * image.any(axis=1, keepdims=True)
        low, high = np.fmin.reduce(values, None, initial=low), np.fmax.reduce(values, None, initial=high)
    rows = np.flatnonzero(spans[:, 1])
    if low < fill < high and fill != 0 or not rows.size:  # noqa: RUF021
        return None
    corners = [np.stack([rows + down, spans[rows, side]], axis=1) for down in (0, 1) for side in (0, 1)]
    inside = np.diff(spans).sum()
    dents = ConvexHull(np.concatenate(corners)).volume - inside
    steps = np.abs(np.diff(spans[rows], axis=0)).clip(max=1).sum() + np.ptp(spans[rows], axis=0).sum()
    return spans if dents <= 0.1 * (height * width - inside) + steps else None


def _is_long_run(raster: Raster, fill: float) -> bool:
    """Whether `fill` runs from a corner along both edges, as chance does not make it."""
    height, width, _ = raster.shape
    for top, rows in ((0, 1), (height - 16, -1)):
        for left, cols in ((0, 1), (width - 16, -1)):
            block = (raster.read(Window(top, left, 16, 16)) == fill).all(axis=-1)[::rows, ::cols]
            if block[0].all() or block[:, 0].all() or block[:4, :4].all():
                return True
    return False


def _within(raster: Raster, spans: np.ndarray) -> Raster:
    def fetch(window: Window) -> np.ndarray:
        first, last = spans[window.slices[0]].T[..., None]
        cols = np.arange(window.left, window.right)
        return np.where(((first <= cols) & (cols < last))[..., None], raster.fetch(window), np.nan)

    return replace(raster, fetch=fetch)
