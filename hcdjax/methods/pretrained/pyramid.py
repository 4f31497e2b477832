"""Takes the network down a scene's pyramid, from a scale at which one window holds it all to the pixel."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from hcdjax.methods.pretrained.channels import finished, halved
from hcdjax.networks.refiner import FIRST_LOGIT, MEMORY, VALID, WINDOW, Belief, Round

OVERLAP = 16
WIDEST = 80  # The side of the coarsest level, at most.
BATCH = 4
Refine = Callable[[Belief, Round], Belief]


def descend(refine: Refine, channels: np.ndarray, is_guided: bool, direction: int) -> Iterator[np.ndarray]:
    """The logit of change [h, w] at each scale, the coarsest first. That one has two rounds."""
    levels = [channels]
    while math.sqrt(levels[-1][..., 0].size) > WIDEST:
        levels.append(halved(levels[-1]))
    belief = None
    for level in reversed(levels):
        height, width = (max(side + side % 2, WINDOW) for side in level.shape[:2])
        pixels = np.pad(finished(level), ((0, height - level.shape[0]), (0, width - level.shape[1]), (0, 0)))
        if belief is None:
            logit, memory = (
                np.full((height, width, 1), FIRST_LOGIT, "f4"),
                np.zeros((height // 2, width // 2, MEMORY), "f4"),
            )
            belief = _refined(refine, Belief(logit, memory), Round(pixels, 1, 0, is_guided, direction))
            belief = _refined(refine, belief, Round(pixels, 0, 0, is_guided, direction))
        else:
            belief = Belief(doubled(belief.logit, (height, width)), doubled(belief.memory, (height // 2, width // 2)))
            belief = _refined(refine, belief, Round(pixels, 0, 1, is_guided, direction))
        yield belief.logit[: level.shape[0], : level.shape[1], 0]


def doubled(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Bilinear, and then cut or extended to that shape: [h, w, ...] → [*shape, ...]."""
    for axis, side in enumerate(shape):
        near = np.arange(side) // 2
        far = near + np.arange(side) % 2 * 2 - 1
        values = 0.75 * values.take(near, axis, mode="clip") + 0.25 * values.take(far, axis, mode="clip")
    return values


def _refined(refine: Refine, belief: Belief, level: Round) -> Belief:
    """One round on a whole level, in windows that overlap and fade into each other."""
    tops, lefts = (_starts(side) for side in level.pixels.shape[:2])
    corners = [(top, left) for top in tops for left in lefts if level.pixels[_slices((top, left), 1)][..., VALID].any()]
    sums = Belief(*map(np.zeros_like, belief))
    weights = Belief(*(np.full((*each.shape[:2], 1), 1e-15, np.float32) for each in belief))
    for first in range(0, len(corners), BATCH):
        batch = corners[first : first + BATCH]
        padded = batch + batch[:1] * (BATCH - len(batch))

        def windows(values: np.ndarray, step: int, padded: list[tuple[int, int]] = padded) -> np.ndarray:
            return np.stack([values[_slices(corner, step)] for corner in padded])

        flags = (np.full(BATCH, each, np.float32) for each in level[1:])
        found = refine(Belief(*map(windows, belief, (1, 2))), Round(windows(level.pixels, 1), *flags))
        for total, weight, parts, step in zip(sums, weights, found, (1, 2), strict=True):
            for corner, part in zip(batch, np.asarray(parts), strict=False):
                total[_slices(corner, step)] += _TAPERS[step] * part
                weight[_slices(corner, step)] += _TAPERS[step]
    return Belief(*(total / weight for total, weight in zip(sums, weights, strict=True)))


def _starts(side: int) -> list[int]:
    """Even, and evenly spread from edge to edge."""
    count = math.ceil((side - OVERLAP) / (WINDOW - OVERLAP))
    return (2 * np.linspace(0, (side - WINDOW) // 2, count).round().astype(int)).tolist()


def _slices(corner: tuple[int, int], step: int) -> tuple[slice, ...]:
    return tuple(slice(start // step, (start + WINDOW) // step) for start in corner)


def _taper(side: int) -> np.ndarray:
    along = np.sin(np.pi * (np.arange(side) + 0.5) / side).astype(np.float32) ** 2
    return np.outer(along, along)[..., None]


_TAPERS = {step: _taper(WINDOW // step) for step in (1, 2)}
