"""Corrects the map by the user's hints and threshold. Nothing is trained."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hcdjax.data.hints import UNSAID, Hint, said
from hcdjax.ops import hints as maths
from hcdjax.outputs.findings import Advice, Findings, Maps
from hcdjax.pipeline.looks import Looks
from hcdjax.pipeline.threshold import histogram
from hcdjax.runtime.canvas import blank
from hcdjax.runtime.progress import progress_bar
from hcdjax.runtime.tiles import TILE, split
from hcdjax.runtime.window import Window

CANDIDATES = 1200  # Of the places that might be suggested.


class Correction:
    """The score that some hints give. The run's files, the review page and the benchmark all take it from here."""

    def __init__(self, looks: Looks, hints: Sequence[Hint]) -> None:
        self.looks, self.hints = looks, tuple(hints)
        each = [looks.of_hint(hint) for hint in hints]
        self._asked = np.concatenate([np.empty((0, len(looks.kernel.slopes)), np.float32), *each])
        changed = np.repeat([hint.changed for hint in hints], list(map(len, each))).astype(bool)
        self.lesson = maths.learn(looks.kernel, self._asked, looks.margins(self._asked), changed)

    def score(self, features: np.ndarray, window: Window, step: int = 1) -> np.ndarray:
        """[h, w] from `Looks.read(window, step)`. A hinted pixel is 1 or 0, so that no threshold overrules it."""
        score, word = maths.score_of(self._margins(features), self.looks.threshold), said(self.hints, window, step)
        return np.where((word == UNSAID) | np.isnan(score), score, word)

    def suggestions(self, features: np.ndarray, window: Window, step: int, count: int) -> list[list[int]]:
        """The rows and columns where an answer would teach most, among the pixels of `Looks.read(window, step)`."""
        unsaid = np.argwhere(~np.isnan(features[..., 0]) & (said(self.hints, window, step) == UNSAID))
        places = np.random.default_rng(0).choice(unsaid, min(CANDIDATES, len(unsaid)), replace=False)
        if not len(places):
            return []
        candidates = features[tuple(places.T)]
        best = maths.most_telling(self.looks.kernel, candidates, self._margins(candidates), self._asked, count)
        return (places[best] * step + window[:2]).tolist()

    def _margins(self, features: np.ndarray) -> np.ndarray:
        return self.lesson(features, self.looks.margins(features))


def correct(
    findings: Findings, advice: Advice, scratch: Path | None, tell: Callable[[float], None] = lambda share: None
) -> Findings:
    """The findings under this advice alone, whatever they had before. `tell` hears what share is done."""
    maps = findings.unaided or findings.maps
    findings = Findings(findings.scene, findings.detector, findings.losses, maps)
    if advice == Advice():
        return findings
    aided = maps
    if advice.hints:
        looks, extent = Looks(findings), findings.scene.extent
        correction, scores = Correction(looks, advice.hints), blank(maps.scores.shape, scratch)
        tiles = [tile.overlap(extent) for tile in split(extent, TILE)]
        with progress_bar("hints", len(tiles)) as bar:
            for done, tile in enumerate(tiles, 1):
                scores[tile.slices] = correction.score(looks.read(tile), tile)
                bar.update()
                tell(done / len(tiles))
        aided = Maps(scores, looks.threshold, histogram(scores, extent), maps.views)
    if advice.threshold is not None:
        aided = replace(aided, threshold=advice.threshold)
    return replace(findings, maps=aided, advice=advice, unaided=maps)
