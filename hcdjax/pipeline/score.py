"""Applies the detector to the whole scene, in tiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.core import training_data
from hcdjax.data.scene import Scene
from hcdjax.ops.difference import distance_range
from hcdjax.pair import Pair
from hcdjax.pipeline.prepare import sample_positions
from hcdjax.runs.detection import STATISTICS_PIXELS, VIEW_PIXELS, Detection, Maps
from hcdjax.runtime.scratch import blank
from hcdjax.tiling.pairs import map_pair_tiles
from hcdjax.tiling.window import Overview, Window, overview
from hcdjax.training.method import with_reach
from hcdjax.training.model import Tree
from hcdjax.training.scoring import evenly_lit, tile_function


def score(detection: Detection, data: Tree | None, scratch: Path | None) -> Detection | None:
    """The detection with the method's own maps. `data` is the scene's training data, if that is at hand.

    With a folder, the maps go only to the process that writes there. The others get None.
    """
    scene, detector = detection.scene, detection.detector
    config, shape, model = detector.config, scene.grid.window.shape, with_reach(detector.method, detector.model)
    function, reach = tile_function(detector.method.measure, model, detector.sizes[:2], config.smoothing)
    options = {"halo": reach.halo, "stride": reach.stride, "size": config.tile, "everywhere": scratch is None}
    scores: Any = None
    kinds: Any = None
    views: dict[str, Overview] = {}
    for tile, maps in map_pair_tiles(function, model, _reader(detection, data), scene.extent, label="score", **options):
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


def _reader(detection: Detection, data: Tree | None) -> Callable[[Window], Pair]:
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
