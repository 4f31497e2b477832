"""The figures of `metrics.json`. This and the report are all that see a truth."""

import numpy as np

from hcdjax import metrics
from hcdjax.data.scene import Scene
from hcdjax.pipeline.align import Aligned
from hcdjax.pipeline.judge import judge
from hcdjax.runs.detection import NO_DATA, Detection, Maps
from hcdjax.tiling.tiles import for_bands
from hcdjax.training.method import with_reach
from hcdjax.training.scoring import tile_function


def doubts(detection: Detection, is_checked: bool = False) -> list[str]:
    """All reasons to doubt the unaided map, as sentences."""
    scene, detector = detection.scene, detection.detector
    read = [warning for raster in scene.rasters.values() for warning in raster.warnings]
    aligning = scene.doubts if isinstance(scene, Aligned) else ()
    model = with_reach(detector.method, detector.model)
    seams = tile_function(detector.method.measure, model, detector.sizes[:2], 0)[1].doubt
    return [
        *read,
        *aligning,
        *(
            [seams]
            if seams and max(scene.extent.shape) > for_bands(detector.config.tile, sum(detector.sizes[:2]))
            else []
        ),
        *detector.method.doubts(detector.model),
        *([] if scene.is_one_image else judge(detection, is_checked)),
    ]


def figures(maps: Maps, scene: Scene) -> dict[str, float]:
    """Pixels without data or without a label count nowhere."""
    classes, counts = np.zeros(NO_DATA + 1, np.int64), np.zeros(4, np.int64)
    for strip in scene.extent.strips():
        change_map = maps.change_map(strip)
        classes += np.bincount(change_map.ravel(), minlength=NO_DATA + 1)
        if scene.truth:
            truth = scene.truth.read(strip)[..., 0]
            known = (change_map != NO_DATA) & ~np.isnan(truth)
            counts += metrics.confusion(change_map[known] == 1, truth[known] == 1)
    unchanged, changed = classes[:2].tolist()
    result = {
        "changed_fraction": changed / (unchanged + changed),
        "changed_pixels": changed,
        "threshold": maps.threshold,
    }
    if scene.truth:
        confusion = metrics.Confusion(*counts.tolist())
        result |= metrics.ranking(*maps.labelled(scene.truth))
        result |= metrics.agreement(confusion) | confusion._asdict()
    return result
