"""Corrects the map by the user's hints and threshold. Nothing is trained."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hcdjax.hints import Corrections
from hcdjax.hints.following import HintedScore
from hcdjax.runs.detection import Detection, Maps, histogram
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.tiles import TILE, blank, split


def correct(
    detection: Detection,
    corrections: Corrections,
    scratch: Path | None,
    tell: Callable[[float], None] = lambda share: None,
) -> Detection:
    """The detection under these corrections alone, whatever it had before. `tell` hears what share is done."""
    maps = detection.unaided or detection.maps
    detection = Detection(detection.scene, detection.detector, detection.losses, maps)
    if corrections == Corrections():
        return detection
    aided = maps
    if corrections.hints:
        features, extent = detection.hint_features, detection.scene.extent
        hinted, scores = HintedScore(features, corrections.hints), blank(maps.scores.shape, scratch)
        tiles = [tile.overlap(extent) for tile in split(extent, TILE)]
        with progress_bar("hints", len(tiles)) as bar:
            for done, tile in enumerate(tiles, 1):
                scores[tile.slices] = hinted.score(features.read(tile), tile)
                bar.update()
                tell(done / len(tiles))
        aided = Maps(scores, features.threshold, histogram(scores, extent), maps.views)
    if corrections.threshold is not None:
        aided = replace(aided, threshold=corrections.threshold)
    return replace(detection, maps=aided, corrections=corrections, unaided=maps)
