"""Applies the detector to the whole scene, in tiles."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.data.scene import Scene
from hcdjax.data.tiling import map_pair_tiles
from hcdjax.ops.difference import distance_range
from hcdjax.pipeline.fit import Fitted
from hcdjax.runs.detection import STATISTICS_PIXELS, VIEW_PIXELS
from hcdjax.runs.model import Detector
from hcdjax.runtime.progress import timed
from hcdjax.runtime.tiles import blank
from hcdjax.runtime.window import Overview, overview
from hcdjax.training.loop import History


@dataclass(frozen=True)
class Scored:
    scene: Scene
    detector: Detector  # With its limits set.
    losses: History
    views: dict[str, np.ndarray]
    values: Any  # Distances [H, W, K] or a score [H, W], in memory or on disk.
    kinds: Any = None  # [H, W], if the method tells them.


def score(fitted: Fitted, scratch: Path | None, seconds: dict[str, float]) -> Scored | None:
    """With a folder, the scores go only to the process that writes there. The others get None."""
    scene, detector = fitted.scene, fitted.detector
    method, shape = detector.method.smoothed(detector.config.smoothing), scene.grid.window.shape
    options = {"halo": method.halo, "align": method.align, "size": detector.config.tile, "label": "score"}
    options |= {"everywhere": scratch is None}
    measured: Any = None
    kinds: Any = None
    views: dict[str, Overview] = {}
    with timed(seconds, "score"):
        for tile, maps in map_pair_tiles(method.measure, detector.model, fitted.read, scene.extent, **options):
            values = maps.pop("score" if "score" in maps else "distances")
            measured = blank(shape + values.shape[2:], scratch) if measured is None else measured
            measured[tile.slices] = values
            if "kind" in maps and maps["kind"].ndim == 2:
                kinds = blank(shape, scratch) if kinds is None else kinds
                kinds[tile.slices] = maps.pop("kind")
            for name, view in maps.items():
                views.setdefault(name, Overview(shape, VIEW_PIXELS)).add(tile, np.atleast_3d(view)[..., :3])
    if measured is None:
        return None
    if measured.ndim == 3 and detector.limits is None:
        detector = replace(detector, limits=_limits(measured, scene, detector.config.clip_deviations))
    pictures = {name: view.values for name, view in views.items()} | fitted.views
    return Scored(scene, detector, fitted.losses, pictures, measured, kinds)


def _limits(distances: Any, scene: Scene, deviations: float) -> np.ndarray:
    within = scene.extent
    shape = within.shape + distances.shape[2:]
    sample = overview(lambda at: distances[at.shifted(within.top, within.left).slices], shape, STATISTICS_PIXELS)
    return np.asarray(distance_range(sample, deviations))
