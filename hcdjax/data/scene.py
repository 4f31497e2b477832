"""Two images on one grid, perhaps with a truth, and the pair of arrays that is read from them."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hcdjax.data.raster import Grid, Raster
from hcdjax.errors import InputError
from hcdjax.pair import Pair
from hcdjax.tiling.window import Window, cut

READING = 4
BLOCK = 256  # Side of the pieces that stand for a large scene.
GUTTER = 16  # No data between them.


@dataclass(frozen=True)
class Scene:
    """Attributes:
    truth: 1 changed, 0 unchanged, NaN unlabelled. It reaches only the metrics and the report.
    mask: Not zero where pixels are to be left out, as under clouds.
    no_change: Not zero where the user knows that nothing changed.
    description: What a named dataset is, and which edition was read.
    recipe: How it was opened, as JSON holds it, for `runs.inputs.reopen`. None if any of it came from memory.
    reread: Opens the same sources with another kind of `ImageReader`. None for a named dataset.
    reading: The version of the rules by which its files were read. A model keeps it, to be given others alike.
    """

    name: str
    before: Raster
    after: Raster
    truth: Raster | None = None
    mask: Raster | None = None
    no_change: Raster | None = None
    description: str = ""
    recipe: dict[str, Any] | None = None
    reread: "Callable[[Any], Scene] | None" = None
    reading: int = READING

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"reread": None}

    @property
    def grid(self) -> Grid:
        return self.before.grid

    @property
    def rasters(self) -> dict[str, Raster]:
        return {role: raster for role, raster in vars(self).items() if isinstance(raster, Raster)}

    def read(self, window: Window | None = None) -> Pair:
        """The unscaled images, zero wherever either has no data."""
        before, after = self.before.read(window), self.after.read(window)
        valid = ~np.isnan(np.einsum("hwc->hw", before) + np.einsum("hwc->hw", after))  # `sum` is far slower here.
        if self.mask:
            valid &= self.mask.read(window)[..., 0] != 1
        return Pair(before, after, valid).blanked()

    def digest(self, roles: Collection[str] | None = None) -> str:
        """The SHA-256 of the pixels of these rasters, by default of all."""
        digests = {role: x.digest() for role, x in self.rasters.items() if roles is None or role in roles}
        return hashlib.sha256(repr(digests).encode()).hexdigest()

    @cached_property
    def extent(self) -> Window:
        """The bounding box of the valid pixels. Work is done within it, so a blank margin changes nothing."""
        rows, cols = (np.flatnonzero(seen) for seen in self._survey[:2])
        if not rows.size:
            raise InputError(f"No pixel is valid in both images. {self._why_empty()}")
        return Window(int(rows[0]), int(cols[0]), int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)

    @cached_property
    def is_one_image(self) -> bool:
        """Whether the images are the same, but for a gain and an offset in each band."""
        line = None
        for strip in self.grid.window.strips(2 * self.before.bands) if self.before.bands == self.after.bands else ():
            before, after, valid = self.read(strip)
            if valid.any():
                x, y = before[valid], after[valid]
                if line is None:
                    gain = np.ptp(y, axis=0) / np.maximum(np.ptp(x, axis=0), 1e-30)
                    line = gain, y.min(axis=0) - gain * x.min(axis=0)
                if (np.abs(line[0] * x + line[1] - y) > 1e-5 * np.abs(y).max(axis=0)).any():
                    return False
        return line is not None

    def sample(self, pixels: int, read: Callable[[Window], Sequence[np.ndarray]]) -> list[np.ndarray]:
        """What `read` gives for the extent, if that has at most `pixels`; else for blocks from all over it,
        in a mosaic of about that size."""
        if self.extent.pixels <= pixels:
            return list(read(self.extent))
        counts = self._survey[2]
        side = max(1, round(np.sqrt(pixels) / (BLOCK + GUTTER)))
        # The golden ratio spreads the picks evenly over the valid pixels, without lining them up in columns.
        picks = (np.arange(1, side**2 + 1) * (np.sqrt(5) - 1) / 2) % 1 * counts.sum()
        blocks = np.unique(np.searchsorted(counts.cumsum(), picks, side="right"))
        corners = BLOCK * np.transpose(np.divmod(blocks, counts.shape[1]))
        cell = Window(0, 0, BLOCK + GUTTER, BLOCK + GUTTER)

        def mosaic(*parts: np.ndarray) -> np.ndarray:
            cells = [cut(part, cell, 0) for part in parts]
            cells += [np.zeros_like(cells[0])] * (-len(cells) % side)
            return np.concatenate([np.hstack(cells[i : i + side]) for i in range(0, len(cells), side)])

        return list(map(mosaic, *(read(Window(top, left, BLOCK, BLOCK)) for top, left in corners.tolist())))

    @cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One pass over everything, which also finds a damaged file early: the rows and columns that have
        valid pixels, and their count in each block."""
        height, width = self.grid.window.shape
        rows, cols = np.zeros(height, bool), np.zeros(width, bool)
        counts = np.zeros((-(-height // BLOCK), -(-width // BLOCK)), np.int64)
        for strip in self.grid.window.strips(self.before.bands + self.after.bands):
            valid = self.read(strip).valid
            rows[strip.slices[0]], cols = valid.any(axis=1), cols | valid.any(axis=0)
            by_block = np.add.reduceat(valid, np.arange(0, width, BLOCK), axis=1, dtype=np.int64)
            np.add.at(counts, np.arange(strip.top, strip.bottom) // BLOCK, by_block)
        return rows, cols, counts

    def _why_empty(self) -> str:
        if doubts := [text for raster in self.rasters.values() for text in raster.warnings if " leaves out " in text]:
            return " ".join(doubts)
        for raster in (self.before, self.after):
            if np.isnan(raster.overview(2**18)).all():
                return f"{raster.name} is all no data. If its tag is wrong, pass --nodata=none."
        return "Their data do not overlap, or --mask covers it all: a mask is not zero where pixels are left out."
