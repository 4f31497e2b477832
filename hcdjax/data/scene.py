"""Two images on one grid, and perhaps a truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.data.border import without_border
from hcdjax.data.grids import common_grid, onto
from hcdjax.data.labels import open_mask, open_truth
from hcdjax.data.pair import Pair
from hcdjax.data.raster import Grid, Raster
from hcdjax.data.sources import Source, open_raster, written
from hcdjax.errors import InputError
from hcdjax.runtime.window import Window, cut

BLOCK = 256  # Side of the pieces that stand for a large scene.
GUTTER = 16  # No data between them.


@dataclass(frozen=True)
class Scene:
    """Attributes:
    truth: 1 changed, 0 unchanged, NaN unlabelled. It reaches only the metrics and the report.
    mask: Not zero where pixels are to be left out, as under clouds.
    no_change: Not zero where the user knows that nothing changed.
    description: What a named dataset is, and which edition was read.
    recipe: How it was opened, as JSON holds it, for `recipes.reopen`. None if any of it came from memory.
    """

    name: str
    before: Raster
    after: Raster
    truth: Raster | None = None
    mask: Raster | None = None
    no_change: Raster | None = None
    description: str = ""
    recipe: dict[str, Any] | None = None

    @property
    def grid(self) -> Grid:
        return self.before.grid

    @property
    def rasters(self) -> dict[str, Raster]:
        return {role: raster for role, raster in vars(self).items() if isinstance(raster, Raster)}

    def read(self, window: Window | None = None) -> Pair:
        """The unscaled images, zero wherever either has no data."""
        before, after = self.before.read(window), self.after.read(window)
        valid = ~np.isnan(before.sum(axis=-1) + after.sum(axis=-1))
        if self.mask:
            valid &= self.mask.read(window)[..., 0] != 1
        before[~valid] = after[~valid] = 0
        return Pair(before, after, valid)

    @cached_property
    def extent(self) -> Window:
        """The bounding box of the valid pixels. Work is done within it, so a blank margin changes nothing."""
        rows, cols = (np.flatnonzero(seen) for seen in self._survey[:2])
        if not rows.size:
            raise InputError(f"No pixel is valid in both images. {self._why_empty()}")
        return Window(int(rows[0]), int(cols[0]), int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)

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
        for role, raster in (("before", self.before), ("after", self.after)):
            empty = np.flatnonzero(np.isnan(raster.overview(2**18)).all(axis=(0, 1))) + 1
            if len(empty) == raster.bands:
                return f"{raster.name} is all no data. If its tag is wrong, pass --nodata=none."
            if len(empty):
                return f"Bands {empty.tolist()} of {raster.name} are all no data. Choose others with --{role}_bands."
        return "Their data do not overlap, or --mask covers it all: a mask is not zero where pixels are left out."


def open_scene(
    before: Source,
    after: Source,
    truth: Source | None = None,
    *,
    mask: Source | None = None,
    no_change: Source | None = None,
    before_bands: Sequence[int] = (),
    after_bands: Sequence[int] = (),
    nodata: float | None = None,
    truth_ignore: float | None = None,
    download: bool = True,
) -> Scene:
    """Opens a user's files or arrays and brings them onto one grid.

    Bands count from 1. `nodata` replaces the images' tags and the search for a border; NaN means none.
    """

    def image(source: Source, role: str, bands: Sequence[int]) -> Raster:
        raster = open_raster(source, role, nodata)
        raster = (raster.select(bands) if bands else raster).loaded()
        return without_border(raster) if nodata is None else raster

    own = image(before, "before", before_bands), image(after, "after", after_bands)
    first, second = (raster.loaded() for raster in common_grid(*own))
    name = "_".join(Path(raster.files[0]).stem[:40] if raster.files else "array" for raster in own)
    return Scene(
        name,
        first,
        second,
        truth=None if truth is None else align_labels(open_truth(truth, truth_ignore), first, own),
        mask=None if mask is None else align_labels(open_mask(mask), first, own),
        no_change=None if no_change is None else align_labels(open_mask(no_change), first, own),
        recipe=_recipe(
            {"before": before, "after": after, "truth": truth, "mask": mask, "no_change": no_change},
            {"before_bands": before_bands, "after_bands": after_bands},
            {"nodata": nodata, "truth_ignore": truth_ignore},
            download=download,
        ),
    )


def _recipe(
    sources: dict[str, Source], bands: dict[str, Sequence[Any]], numbers: dict[str, float | None], **switches: bool
) -> dict[str, Any] | None:
    """Numbers are kept as text, since JSON has no NaN."""
    paths = {role: written(source) for role, source in sources.items() if source is not None}
    return (
        None
        if None in paths.values()
        else {
            **paths,
            **{name: [band if isinstance(band, str) else int(band) for band in each] for name, each in bands.items()},
            **{name: str(float(number)) for name, number in numbers.items() if number is not None},
            **switches,
        }
    )


def align_labels(labels: Raster, target: Raster, originals: Sequence[Raster] = ()) -> Raster:
    """Labels on the target's grid. Without georeferencing, they lie on the original image of their size."""
    if labels.grid.transform is None and labels.grid.window != target.grid.window:
        alike = [raster.grid for raster in originals if raster.grid.window == labels.grid.window]
        labels = replace(labels, grid=alike[0]) if alike else labels
    return onto(labels, target.grid, beside=target, labels=True).loaded()
