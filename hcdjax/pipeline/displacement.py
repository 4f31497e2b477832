"""Measures how one image of a scene is displaced against the other, on a bounded number of blocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hcdjax.data.pair import Pair
from hcdjax.ops.alignment import Field, Shift, correlate, displaced, edge_directions, fit_field, peak
from hcdjax.runtime.window import Window

BLOCK, MOST_BLOCKS = 96, 12  # Their side, and their number along each axis.
REACH, FINE_REACH = 56, 8  # Of the first search, and of those that refine a field.
CHANCE = 5.0  # The confidence that unrelated images reach.
SURE = 6.0
_TAPER = np.outer(*[np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK)] * 2).astype(np.float32)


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
    field, height = _field(flat._replace(mean=np.median(found, axis=0)), blocks, each, surfaces.std(axis=(1, 2)))
    confidence = shift.confidence * height / float(whole.height)
    # A field has the freedom to gain this much even where one shift is the truth.
    return Estimate(field, confidence, shift.unmoved) if confidence > 1.25 * shift.confidence + 3 else shift


def _field(field: Field, blocks: list[_Block], first: Shift, noise: np.ndarray) -> tuple[Field, float]:
    """Fits the blocks' offsets, then looks again near the fit, where a fainter peak can be believed."""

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
    span = np.arange(BLOCK + 2 * FINE_REACH) - BLOCK // 2 - FINE_REACH
    return correlate(block.reference, displaced(block.moving, field(block.centre[0] + span, block.centre[1] + span)))


def _peaks(surfaces: np.ndarray) -> Shift:
    return jax.tree.map(lambda *parts: np.array(parts), *map(peak, surfaces))


def _block(read: Callable[[Window], Pair], row: int, col: int) -> _Block:
    pair = read(Window(row - BLOCK // 2, col - BLOCK // 2, BLOCK, BLOCK).grown(REACH))
    reference, moving = _edges(*pair)
    return _Block(reference, moving, np.array([row, col], np.float32))


@jax.jit
def _edges(reference: Array, moving: Array, valid: Array) -> tuple[Array, Array]:
    middle = Window(REACH, REACH, BLOCK, BLOCK).slices
    return _TAPER * edge_directions(reference[middle], valid[middle]), edge_directions(moving, valid)


def _centres(start: int, length: int) -> np.ndarray:
    margin = min(BLOCK // 4, length // 2)
    count = min(2 * length // BLOCK + 1, MOST_BLOCKS)
    return np.linspace(start + margin, start + length - margin, count).round().astype(int)
