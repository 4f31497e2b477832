"""Finds fills that no tag declares: a border around a swath, and patches of a value that lies apart."""

import re
from dataclasses import replace

import numpy as np

from hcdjax.data.raster import Raster
from hcdjax.scaling import is_picture
from hcdjax.tiling.window import Overview, Window

RUN = 4  # Equal pixels in a row, which chance does not make of a value that lies apart.
FLAT, RINGING = 6, 32  # How far JPEG moves a collar's levels: well within it, and beside the picture.
FRINGE = 16  # The side of its blocks.
COLLAR_PIXELS = 2**24
CORNERS = (0, 0, -1, -1), (0, -1, 0, -1)  # Their rows and columns.
TYPE_LIMITS = (255, 32767, 32768, 65535, 2**31, 2**32)


def without_value(raster: Raster, value: float, every_band: bool) -> Raster:
    """No data where any band has the value, or only where `every_band` has."""

    def blank(values: np.ndarray) -> np.ndarray:
        hit = values == np.float32(value)
        return np.where(hit.all(axis=-1, keepdims=True) if every_band else hit, np.nan, values)

    return raster.mapped(blank)


def without_outliers(raster: Raster, probe: np.ndarray) -> tuple[Raster, np.ndarray]:
    """Masks patches of one value that lie beyond a band's range, such as −32768, in the raster and in its probe."""
    for band in range(0 if is_picture(probe) else raster.bands):
        while (value := _outlier(probe[..., band])) is not None:
            raster, probe = _found(raster, value, every_band=False), np.where(probe == value, np.nan, probe)
    return raster, probe


def without_zeros(raster: Raster, probe: np.ndarray) -> Raster:
    """Masks patches that are 0 in every band, unless the real values come down to 0 too, as clipped ones do.

    An 8-bit picture may be stretched to anything, so there black or white must fill the corners, or lie far off.
    """
    picture = is_picture(probe)
    for value in (0, 255) if picture else (0,):
        flat = (probe == value).all(axis=-1)
        real = probe[~flat & np.isfinite(probe).all(axis=-1)]
        if not _has_run(flat) or len(real) < 64:
            continue
        if not picture:
            signed = np.mean(real < 0) > 0.05 and np.mean(real == 0) < 0.01 * flat.mean()  # So 0 is no limit.
            if raster.unit or signed or _lies_apart(real, value, steps=8):
                return _found(raster, value, every_band=True)
        elif (flat[CORNERS].sum() >= 3 and _lies_apart(real, value, steps=2)) or (
            value == 0 and _lies_apart(real, value, steps=96)
        ):
            return _found(raster, value, every_band=True)
        elif value == 0 and flat.mean() > 0.01 and _lies_apart(real, value, steps=24):
            hint = "is pure black, and is taken as data. If that is a fill, pass --nodata=0."
            return raster.warned(f"{raster.name}: {flat.mean():.0%} of it {hint}")
    return raster


def _outlier(values: np.ndarray) -> float | None:
    for end in (np.fmin, np.fmax):
        value = float(end.reduce(values, axis=None, initial=np.nan))
        if value == 0 or not _has_run(values == value):
            continue
        rest = values[np.isfinite(values) & (values != value)]
        if len(np.unique(rest[:: len(rest) // 2**14 + 1])) < 16:
            continue
        inner = rest[(rest > rest.min()) & (rest < rest.max())]  # Another fill may wait at the other end.
        low, high = np.quantile(inner, (0.001, 0.999)).tolist()
        gap, spread = float(np.abs(rest - value).min()), high - low
        impossible = value < 0 <= np.quantile(inner, 0.02) or value == 1 < low / 50  # Such as a 0 that was rescaled.
        usual = abs(value) in TYPE_LIMITS or re.fullmatch(r"-?9+(\.9+)?|-?9{3,}8|-[1-9]0*", f"{value:.7g}")
        suspect = impossible or (usual and gap > 0.05 * spread)
        if gap > 3 * spread > 0 or (suspect and _lies_apart(rest[:, None], value, steps=8)):
            return value
    return None


def _lies_apart(real: np.ndarray, value: float, steps: int) -> bool:
    """Whether a gap parts `value` from the pixels [n, bands]: many of their steps wide, and wide beside their tail."""
    distances = np.abs(real[:: len(real) // 2**17 + 1] - value).max(axis=-1)
    nearest, tail = np.quantile(distances, (0.001, 0.05))
    levels = np.unique(distances)[:32]
    return len(levels) > 8 and nearest > steps * np.median(np.diff(levels)) and nearest > 0.2 * tail


def _has_run(flags: np.ndarray) -> bool:
    def down(lines: np.ndarray) -> bool:
        return bool(np.logical_and.reduce([lines[i : len(lines) - RUN + 1 + i] for i in range(RUN)]).any())

    return any(down(lines) for lines in (flags.T, flags) if len(lines) >= RUN)


def _found(raster: Raster, value: float, every_band: bool) -> Raster:
    warning = (
        f"{raster.name}: {value:g} lies apart from its other values, and is taken as no data. --nodata=none keeps it."
    )
    return without_value(raster, value, every_band).warned(warning)


def without_border(raster: Raster) -> Raster:
    """Masks a constant border.

    A border has the value of a corner, which is zero or lies at an end of every band's range, and leaves a
    convex footprint, as a swath does. A lake or a cloud that is clipped to one value seldom does all that.
    """
    values = set(map(tuple, _corners(raster).tolist()))
    for value in sorted(value for value in values if len(set(value)) == 1 and np.isfinite(value[0])):
        if (spans := _footprint(raster, value[0])) is not None:
            warning = f"{raster.name}: its constant border of {value[0]:g} is taken as no data. --nodata=none keeps it."
            return _within(raster, spans).warned(warning)
    return raster


def _corners(raster: Raster) -> np.ndarray:
    """Their values, [4, C]."""
    height, width, _ = raster.shape
    return np.array([raster.read(Window(row, col, 1, 1))[0, 0] for row in (0, height - 1) for col in (0, width - 1)])


def _footprint(raster: Raster, fill: float) -> np.ndarray | None:
    """Each row's first column and the one past its last, [H, 2], if `fill` makes a border."""
    height, width, bands = raster.shape
    if min(height, width) < 16 or not _is_long_run(raster, fill):
        return None
    spans, low, high = np.zeros((height, 2), int), np.inf, -np.inf
    for strip in raster.grid.window.strips(bands):
        values = raster.read(strip)
        spans[strip.slices[0]] = _spans((values != fill).any(axis=-1))
        low, high = np.fmin.reduce(values, None, initial=low), np.fmax.reduce(values, None, initial=high)
    return spans if (fill == 0 or not low < fill < high) and _is_convex(spans, width) else None


def _spans(image: np.ndarray) -> np.ndarray:
    ends = np.stack([image.argmax(axis=1), image.shape[1] - image[:, ::-1].argmax(axis=1)], axis=1)
    return ends * image.any(axis=1, keepdims=True)


def _is_convex(spans: np.ndarray, width: int) -> bool:
    from scipy.spatial import ConvexHull  # Slow to import, and seldom needed.

    if not (rows := np.flatnonzero(spans[:, 1])).size:
        return False
    corners = [np.stack([rows + down, spans[rows, side]], axis=1) for down in (0, 1) for side in (0, 1)]
    inside = np.diff(spans).sum()
    dents = ConvexHull(np.concatenate(corners)).volume - inside
    steps = np.abs(np.diff(spans[rows], axis=0)).clip(max=1).sum() + np.ptp(spans[rows], axis=0).sum()
    return bool(dents <= 0.1 * (len(spans) * width - inside) + steps)


def without_blurred_collar(raster: Raster) -> Raster:
    """Masks a black or white collar around a picture, with the fringe that lossy compression has given it.

    It starts at a corner, and takes three of them or leaves a convex footprint. It may be tagged in part.
    """
    height, width, _ = raster.shape
    corners = _corners(raster)
    for fill in (0, 255):
        if min(height, width) < 16 or (np.abs(corners - fill).max(axis=1) > RINGING).all():
            continue
        step = Overview((height, width), COLLAR_PIXELS).step
        if (collar := _collar(_distances(raster, fill), step)) is not None:
            warning = f"{raster.name}: its blurred border of {fill} is taken as no data. --nodata=none keeps it."
            return _outside(raster, collar, step).warned(warning)
    return raster


def _distances(raster: Raster, fill: float) -> np.ndarray:
    return raster.mapped(lambda x: np.abs(x - fill).max(axis=-1, keepdims=True), 1).overview(COLLAR_PIXELS)[..., 0]


def _collar(distances: np.ndarray, step: int) -> np.ndarray | None:
    """From how far every `step`-th pixel lies from the fill, [h, w]."""
    from scipy import ndimage

    flat, near, block = ~(distances > FLAT), ~(distances > RINGING), np.ones((3, 3), bool)
    joined = near.copy()
    joined[1:-1, 1:-1] = flat[1:-1, 1:-1]  # A collar's thin ends along the edges are all fringe.
    regions, _ = ndimage.label(joined)
    corners = regions[CORNERS]
    core = ndimage.binary_opening(np.isin(regions, corners[corners > 0]) & flat, block)
    collar = ndimage.binary_dilation(core, block, iterations=-(-FRINGE // step), mask=near)
    if core.sum() < max(64, 0.25 * collar.sum()) or np.isfinite(distances[collar]).mean() < 0.01:
        return None
    collar = ndimage.binary_dilation(collar, block, iterations=-(-2 // step))
    taken = collar[CORNERS].sum()
    return collar if not collar.all() and taken and (taken >= 3 or _is_convex(_spans(~collar), flat.shape[1])) else None


def _outside(raster: Raster, collar: np.ndarray, step: int) -> Raster:
    def fetch(at: Window) -> np.ndarray:
        rows, cols = np.arange(at.top, at.bottom) // step, np.arange(at.left, at.right) // step
        return np.where(collar[np.ix_(rows, cols)][..., None], np.nan, raster.fetch(at))

    return replace(raster, fetch=fetch)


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
