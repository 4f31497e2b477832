"""Cuts a collection into blocks, and deals those at random into mosaics that each fit in memory."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from ml_collections import ConfigDict

from hcdjax.data import bands
from hcdjax.data.collection import Pairs
from hcdjax.data.raster import Grid, Raster
from hcdjax.data.scene import BLOCK, GUTTER, Scene
from hcdjax.errors import InputError
from hcdjax.pair import DATES
from hcdjax.pipeline.align import align
from hcdjax.runs.model import label_keys
from hcdjax.runtime.progress import progress_bar, quiet
from hcdjax.tiling.window import Window

logger = logging.getLogger(__name__)


class Shards(Sequence[Scene]):
    """Scenes of one shape and at most `config.sample_pixels`, which together hold every pair.

    They have a truth only with `config.use_labels`. Making them opens each pair once, to find a bad one early.

    Attributes:
        digest: Of all the pixels that they hold.
        labelled: The `label_keys` of the pairs whose truth they hold.
    """

    def __init__(self, pairs: Pairs, config: ConfigDict) -> None:
        self._pairs, self._config, self.labelled = pairs, config, set[int]()
        self._roles = (*DATES, "truth") if config.use_labels else DATES
        blocks, digest = [], hashlib.sha256()
        with quiet(), progress_bar("open", len(pairs)) as bar:
            self._first = pairs[0]
            for scene in pairs:
                _check_alike(self._first, scene)
                blocks += [(scene.name, window) for window in _blocks(scene, math.isqrt(config.sample_pixels))]
                digest.update(scene.digest((*self._roles, "mask")).encode())
                self.labelled |= label_keys(scene) if config.use_labels and scene.truth else set()
                bar.update()
        if config.use_labels and not self.labelled:
            raise InputError("The method is supervised, but none of the training pairs has a truth.")
        self.digest = digest.hexdigest()
        self._cell = Window(0, 0, *(np.max([window.shape for _, window in blocks], axis=0) + GUTTER).tolist())
        most = min(len(blocks), max(config.sample_pixels // self._cell.pixels, 1))
        self._columns = math.isqrt(most)
        rows = math.ceil(most / self._columns) if most == len(blocks) else most // self._columns
        size, order = rows * self._columns, np.random.default_rng(config.seed).permutation(len(blocks))
        # The last is filled up from the first, so that one compiled step serves all.
        dealt = np.resize(order, (math.ceil(len(blocks) / size), size)) if size < len(blocks) else order[None]
        self._shape = rows * self._cell.height, self._columns * self._cell.width
        self._blocks = [sorted(blocks[i] for i in shard) for shard in dealt]

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, index: int) -> Scene:  # type: ignore[override]
        likes = {role: getattr(self._first, role) for role in DATES} | {"truth": self._first.after.select([1])}
        mosaics = {role: np.full((*self._shape, likes[role].bands), np.nan, np.float32) for role in self._roles}
        for name, blocks in groupby(enumerate(self._blocks[index]), key=lambda item: item[1][0]):
            with quiet():
                scene = align(self._pairs[name], self._config)
            for number, (_, window) in blocks:
                row, column = divmod(number, self._columns)
                cell = Window(row * self._cell.height, column * self._cell.width, *window.shape)
                valid = scene.read(window).valid[..., None]
                for role in mosaics.keys() & scene.rasters.keys():
                    mosaics[role][cell.slices] = np.where(valid, scene.rasters[role].read(window), np.nan)
        rasters = {role: _in_memory(likes[role], values) for role, values in mosaics.items()}
        return Scene(f"{len(self._pairs):,} pairs", **rasters)  # type: ignore[arg-type]


def _blocks(scene: Scene, most: int) -> list[Window]:
    """Equal ones that cover the valid pixels."""
    extent, side = scene.extent, min(BLOCK, most - GUTTER)
    height, width = (math.ceil(length / math.ceil(length / side)) for length in extent.shape)
    tops, lefts = range(extent.top, extent.bottom, height), range(extent.left, extent.right, width)
    windows = (Window(top, left, height, width) for top in tops for left in lefts)
    return [window for window in windows if scene.read(window).valid.any()]


def _check_alike(first: Scene, scene: Scene) -> None:
    if scene.no_change:
        raise InputError("A mask of no change belongs to one pair. Leave it out when training on many.")
    for date in DATES:
        rasters: list[Raster] = [getattr(each, date) for each in (first, scene)]
        units = {raster.unit for raster in rasters} - {""}
        # A file's name stands in for that of its only band, so only those of known bands count.
        known = {keys for x in rasters if all(keys := tuple(tuple(bands.keys(name)) for name in x.band_names))}
        is_one_unit = len(units) <= 1 or ("linear" in units and "dB" not in units)
        if rasters[0].bands != rasters[1].bands or len(known) > 1 or not is_one_unit:
            described = (f"{x.name} has {x.bands} bands {x.names or ''} {x.unit}".strip() for x in rasters)
            raise InputError(
                f"One model needs the same bands in every pair, but {' and '.join(described)}. "
                f"Choose them with --{date}_bands, or leave {scene.name} out."
            )


def _in_memory(like: Raster, values: np.ndarray) -> Raster:
    grid = Grid(*values.shape[:2])
    return replace(like, grid=grid, fetch=lambda at: values[at.slices], files=(), warnings=(), other_reading=None)
