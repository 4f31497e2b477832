"""Applies the detector to the whole scene, in tiles unless its method cannot be tiled."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from hcdjax.core import training_data
from hcdjax.data.scene import Scene
from hcdjax.ops.difference import distance_range
from hcdjax.pair import Pair
from hcdjax.pipeline.prepare import sample_positions
from hcdjax.runs.detection import STATISTICS_PIXELS, VIEW_PIXELS, Detection, Maps, from_preview
from hcdjax.runs.model import Detector
from hcdjax.runtime.scratch import blank
from hcdjax.tiling.blending import blended
from hcdjax.tiling.pairs import map_pair_tiles
from hcdjax.tiling.tiles import for_bands
from hcdjax.tiling.window import Overview, Window, overview
from hcdjax.training.method import with_reach
from hcdjax.training.model import Tree
from hcdjax.training.scoring import evenly_lit, tile_function, whole_maps

Reader = Callable[[Window], Pair]


def score(detection: Detection, data: Tree | None, scratch: Path | None) -> Detection | None:
    """The detection with the method's own maps. `data` is the scene's training data, if that is at hand.

    With a folder, the maps go only to the process that writes there. The others get None.
    """
    scene, detector = detection.scene, detection.detector
    config, shape, read = detector.config, scene.grid.window.shape, _reader(detection, data)
    pieces = _in_tiles if detector.method.tiled else _in_windows if detector.method._span else _at_once
    scores: Any = None
    kinds: Any = None
    views: dict[str, Overview] = {}
    for tile, maps in pieces(detector, read, scene.extent, everywhere=scratch is None):
        values = maps.pop("score" if "score" in maps else "distances")
        scores = blank(shape + values.shape[2:], scratch) if scores is None else scores
        scores[tile.slices] = values
        if "kind" in maps and maps["kind"].ndim == 2:
            kinds = blank(shape, scratch) if kinds is None else kinds
            kinds[tile.slices] = maps.pop("kind")
        for name, view in maps.items():
            views.setdefault(name, Overview(shape, VIEW_PIXELS)).add(tile, np.atleast_3d(view)[..., :3])
    if scores is None:
        return None
    if scores.ndim == 3 and detector.limits is None:
        detector = replace(detector, limits=_limits(scores, scene, config.clip_deviations))
    pictures = {name: view.values for name, view in views.items()} | detection.maps.views
    return replace(detection, detector=detector, maps=Maps(scores, views=pictures, kinds=kinds))


def _in_tiles(detector: Detector, read: Reader, extent: Window, everywhere: bool) -> Iterator[tuple[Window, Tree]]:
    config, model = detector.config, with_reach(detector.method, detector.model)
    function, reach = tile_function(detector.method.measure, model, detector.sizes[:2], config.smoothing)
    size = for_bands(config.tile, sum(detector.sizes[:2]))
    options = {"halo": reach.halo, "stride": reach.stride, "size": size, "everywhere": everywhere}
    return map_pair_tiles(function, model, read, extent, label="score", **options)


def _in_windows(detector: Detector, read: Reader, extent: Window, everywhere: bool) -> Iterator[tuple[Window, Tree]]:
    if everywhere or not jax.process_index():
        measure = partial(whole_maps, detector.method.measure, detector.model)
        yield from blended(lambda window: measure(read(window)), extent, detector.method._span)


def _at_once(detector: Detector, read: Reader, extent: Window, everywhere: bool) -> Iterator[tuple[Window, Tree]]:
    """Measures a regular sample of the scene, and gives each pixel the values of the nearest valid one in that."""
    if not everywhere and jax.process_index():
        return
    sample = [Overview(extent.shape, detector.config.sample_pixels) for _ in Pair._fields]
    for strip in extent.strips():
        for each, values in zip(sample, read(strip), strict=True):
            each.add(strip.shifted(-extent.top, -extent.left), values)
    pair = Pair(sample[0].values, sample[1].values, sample[2].values == 1)
    maps = whole_maps(detector.method.measure, detector.model, pair, detector.config.smoothing)
    nearest = np.dstack(ndimage.distance_transform_edt(~pair.valid, return_distances=False, return_indices=True))
    for strip in extent.strips():
        at = from_preview(nearest, sample[0].step, strip.shifted(-extent.top, -extent.left).slices)
        part, valid = (
            {name: maps[name][at[..., 0], at[..., 1]] for name in maps if name != "unfiltered"},
            read(strip).valid,
        )
        for values in part.values():
            values[~valid] = np.nan
        yield strip, part


def _reader(detection: Detection, data: Tree | None) -> Reader:
    """Reads what the method measures: the scaled pair, less any illumination gradient that the method finds."""
    scene, detector = detection.scene, detection.detector
    read = partial(detector.read, scene)
    if not detector.method.light:
        return read
    if data is None:
        data = training_data(Pair(*scene.sample(detector.config.sample_pixels, read)))
        data["places"] = sample_positions(scene, detector.config)
    gradient = np.asarray(detector.method.light(detector.model, data))
    return lambda window: evenly_lit(read(window), scene.extent.positions(window), gradient)


def _limits(distances: Any, scene: Scene, deviations: float) -> np.ndarray:
    within = scene.extent
    shape = within.shape + distances.shape[2:]
    sample = overview(lambda at: distances[at.shifted(within.top, within.left).slices], shape, STATISTICS_PIXELS)
    return np.asarray(distance_range(sample, deviations))
