"""Measures how one image is displaced against the other, and moves it. The grid, the truth and the masks stay."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from ml_collections import ConfigDict

from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.ops.alignment import Field, Shift, correlate, displaced, edge_directions, fit_field, peak
from hcdjax.pair import Pair
from hcdjax.tiling.window import MANY_BANDS, Window, cut

LEAST_GAIN = 3.0  # In deviations of chance. Resampling blurs, so a move has to improve the match beyond doubt.
NEAR = 4.0  # Up to this displacement, a pixel whose source has no data keeps its own value.
BLOCK, MOST_BLOCKS = 96, 12  # Their side, and their number along each axis.
REACH, FINE_REACH = 56, 8  # Of the first search, and of those that refine a field.
SMALL_PIXELS = 2**21
CHANCE = 5.0  # The confidence that unrelated images reach.
SURE = 6.0
_TAPER = np.outer(*[np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK)] * 2).astype(np.float32)
UNRELATED = (
    "Do not trust this map unchecked. The images share almost no detail, so they may show different places, or be "
    f"over {REACH} pixels apart. Check their georeferencing, or map a larger area."
)
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Aligned(Scene):
    """Attributes:
    original: The scene as it was read, by which a run is known.
    displacement: What `metrics.json` says of it, with a `summary`; None if alignment is off.
    doubts: Warnings.
    """

    original: Scene | None = None
    displacement: dict[str, Any] | None = field(default=None, hash=False)
    doubts: tuple[str, ...] = ()

    @property
    def as_read(self) -> Scene:
        return self.original or self

    @classmethod
    def of(cls, scene: Scene) -> "Aligned":
        return cls(**{each.name: getattr(scene, each.name) for each in fields(Scene)}, original=scene)


class Estimate(NamedTuple):
    field: Field
    confidence: float  # How well the images match once moved, in deviations of chance,
    unmoved: float  # and how well as they are.

    @property
    def uniform(self) -> bool:
        return not self.field.bumps.any()


class _Block(NamedTuple):
    reference: Array  # Edges [BLOCK, BLOCK].
    moving: Array  # With a margin of REACH.
    centre: np.ndarray


def align(scene: Scene, config: ConfigDict) -> Aligned:
    if not config.align.enabled:
        return _unmoved(scene)
    reference = config.align.reference
    role = "after" if reference == "before" else "before"
    is_small = (
        scene.grid.window.pixels * max(scene.before.bands + scene.after.bands, MANY_BANDS) <= SMALL_PIXELS * MANY_BANDS
    )
    whole = scene.read() if is_small else None  # Its blocks overlap many times.

    def read(window: Window) -> Pair:
        pair = Pair(*(cut(x, window, 0) for x in whole)) if whole else scene.read(window)
        return Pair(getattr(pair, reference), getattr(pair, role), pair.valid)

    found = estimate(read, scene.extent)
    displacement = _describe(found, role, reference)
    logger.info("%s", displacement["summary"])
    if not displacement["moved"]:
        return _unmoved(scene, displacement=displacement, doubts=(UNRELATED,) * (displacement["kind"] == "unknown"))
    moved = {role: _moved(getattr(scene, role), found, scene.mask).loaded()}
    return replace(Aligned.of(scene), displacement=displacement, **moved)  # type: ignore[arg-type]


def _unmoved(scene: Scene, **known: Any) -> Aligned:
    aligned = replace(Aligned.of(scene), **known)
    vars(aligned).update(vars(scene) | vars(aligned))  # Keeps what a pass over all pixels has found.
    return aligned


def _describe(found: Estimate, role: str, reference: str) -> dict[str, Any]:
    offsets = _offsets(found, found.field.rows, found.field.cols).reshape(-1, 2)
    (rows, cols), largest = offsets.mean(axis=0).tolist(), float(np.linalg.norm(offsets, axis=1).max())
    sure = found.confidence >= SURE
    known = sure or found.unmoved >= LEAST_GAIN  # The one offset that was expected needs less proof than any of many.
    moved = sure and found.confidence - found.unmoved >= LEAST_GAIN
    amount = f"{rows:+z.1f} rows and {cols:+z.1f} columns"
    amount += "" if found.uniform else f" on average, and up to {largest:.1f} pixels"
    if moved:
        summary = f"The {role} image was displaced by {amount}, and is moved onto the {reference} image."
    elif known and not sure:
        summary = "The images seem to line up, but share too few edges to measure it, so nothing is moved."
    elif sure:
        summary = f"The images line up: a move by {amount} would match them no better."
    else:
        summary = "The images share too few edges to measure a displacement, so nothing is moved."
    sizes = {"rows": rows, "columns": cols, "largest": largest}
    return {
        "reference": reference,
        "moved": moved,
        "kind": "unknown" if not known else "none" if not moved else "shift" if found.uniform else "field",
        **{name: round(size, 2) + 0.0 if sure else None for name, size in sizes.items()},
        "confidence": round(found.confidence, 1),
        "summary": summary,
    }


def _offsets(found: Estimate, rows: Any, cols: Any) -> np.ndarray:
    """[h, w, 2], or [1, 1, 2] for one shift."""
    if found.uniform:
        return np.reshape(found.field.mean, (1, 1, 2))
    return found.field(rows, cols)


def _moved(raster: Raster, found: Estimate, mask: Raster | None) -> Raster:
    """Bilinear. No pixel gains data, and what the mask leaves out is never moved into view."""

    def fetch(window: Window) -> np.ndarray:
        offsets = _offsets(found, np.arange(window.top, window.bottom), np.arange(window.left, window.right))
        margin = int(np.abs(offsets).max()) + 2
        source = raster.read(window.grown(margin))
        own = source[margin:-margin, margin:-margin].copy()
        if mask:
            source[mask.read(window.grown(margin))[..., 0] == 1] = np.nan
        rows, cols = (margin + index + offsets[..., i] for i, index in enumerate(np.indices(window.shape, sparse=True)))
        values = _bilinear(source, rows, cols)
        near = np.linalg.norm(offsets, axis=-1, keepdims=True) <= NEAR
        return np.where(np.isnan(own) | (near & np.isnan(values)), own, values)

    return replace(raster, fetch=fetch)


def _bilinear(image: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """[H, W, C] at places that broadcast to [h, w]."""
    (top, down), (left, across) = ((x.astype(np.intp), (x % 1).astype(np.float32)[..., None]) for x in (rows, cols))
    width, flat = image.shape[1], image.reshape(-1, image.shape[2])
    corner = top * width + left

    def along_row(start: np.ndarray) -> np.ndarray:
        return (1 - across) * flat.take(start, axis=0) + across * flat.take(start + 1, axis=0)

    return (1 - down) * along_row(corner) + down * along_row(corner + width)


def estimate(read: Callable[[Window], Pair], area: Window) -> Estimate:
    """One shift, or a smooth field where that matches clearly better. `read` gives the reference first."""
    rows, cols = _centres(area.top, area.height), _centres(area.left, area.width)
    blocks = [_block(read, row, col) for row in rows for col in cols]
    surfaces = np.array([correlate(block.reference, block.moving) for block in blocks])
    total = surfaces.sum(axis=0)
    whole, each = jax.device_get(peak(total)), _peaks(surfaces)
    width = max(100.0, 0.35 * max(area.shape))
    flat = Field(whole.offset, np.zeros((len(rows), len(cols), 2)), 1.0 * rows, 1.0 * cols, np.array(width))
    shift = Estimate(flat, float(whole.confidence), float(total[REACH, REACH] / (total.std() + 1e-20)))

    found = each.offset[each.confidence > CHANCE]
    if len(found) < 4 or np.median(np.linalg.norm(found - whole.offset, axis=1)) < 0.7:
        return shift
    field, height = _fitted_field(flat._replace(mean=np.median(found, axis=0)), blocks, each, surfaces.std(axis=(1, 2)))
    confidence = shift.confidence * height / float(whole.height)
    # A field has the freedom to gain this much even where one shift is the truth.
    return Estimate(field, confidence, shift.unmoved) if confidence > 1.25 * shift.confidence + 3 else shift


def _fitted_field(field: Field, blocks: list[_Block], first: Shift, noise: np.ndarray) -> tuple[Field, float]:
    """Fits the blocks' offsets, then searches again near the fit, where a fainter peak is significant."""

    def weights(confidence: Array, chance: float) -> Array:
        return (((confidence - chance) / 3).clip(0, 1) ** 2).reshape(field.bumps.shape[:2])

    field = fit_field(field, first.offset.reshape(field.bumps.shape), weights(first.confidence, CHANCE - 1), 4.0)
    for _ in range(3):
        left = _peaks(np.array([_rematch(block, field) for block in blocks]))
        offsets = field(field.rows, field.cols) + left.offset.reshape(field.bumps.shape)
        field = fit_field(field, offsets, weights(left.height / (noise + 1e-20), CHANCE / 2), 2.0)
    return jax.device_get(field), float(sum(_rematch(block, field)[FINE_REACH, FINE_REACH] for block in blocks))


@jax.jit
def _rematch(block: _Block, field: Field) -> Array:
    span = np.arange(BLOCK + 2 * FINE_REACH, dtype=np.float32) - BLOCK // 2 - FINE_REACH
    return correlate(block.reference, displaced(block.moving, field(block.centre[0] + span, block.centre[1] + span)))


def _peaks(surfaces: np.ndarray) -> Shift:
    return jax.tree.map(lambda *parts: np.array(parts), *map(peak, surfaces))


def _block(read: Callable[[Window], Pair], row: int, col: int) -> _Block:
    pair = read(Window(row - BLOCK // 2, col - BLOCK // 2, BLOCK, BLOCK).grown(REACH))
    reference, moving = jax.block_until_ready(_edges(*pair))  # Or all blocks' bands would wait in memory.
    return _Block(reference, moving, np.array([row, col], np.float32))


@jax.jit
def _edges(reference: Array, moving: Array, valid: Array) -> tuple[Array, Array]:
    middle = Window(REACH, REACH, BLOCK, BLOCK).slices
    return _TAPER.astype(np.complex64) * edge_directions(reference[middle], valid[middle]), edge_directions(
        moving, valid
    )


def _centres(start: int, length: int) -> np.ndarray:
    margin = min(BLOCK // 4, length // 2)
    count = min(2 * length // BLOCK + 1, MOST_BLOCKS)
    return np.linspace(start + margin, start + length - margin, count).round().astype(int)
