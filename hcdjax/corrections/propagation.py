"""Propagates hints to similar ground. The maths is in `gaussian_process.py`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from threading import Lock
from typing import Any

import numpy as np

from hcdjax.corrections import gaussian_process as maths
from hcdjax.corrections.hints import NO_HINT, Hint, rasterised
from hcdjax.corrections.kinds import MovedKinds
from hcdjax.data.scene import Scene
from hcdjax.ops.kinds import principal_axes
from hcdjax.pair import Pair
from hcdjax.tiling.window import Window, cut

SAMPLE_PIXELS = 2**14
POLYGON_PIXELS = 12  # Stand for a polygon when it is carried over to other ground.
CANDIDATES = 1200  # Of the places that might be suggested.


@dataclass(frozen=True)
class HintFeatures:
    """What hints compare places by: the unaided score, the appearance of both dates, and the place on the ground.

    They depend on a pixel's surroundings alone, so any window can be read by itself.
    """

    scene: Scene
    read_scaled: Callable[[Window], Pair]
    scores: Any  # [H, W], unaided.
    kinds: Any  # [H, W]
    unaided_threshold: float
    sample_pixels: int
    _of_hints: dict[Hint, np.ndarray] = field(default_factory=dict)
    _reading: Lock = field(default_factory=Lock)  # GDAL allows one thread at a time.

    @property
    def threshold(self) -> float:
        """That of a corrected score: the method's, with room on both sides for what a hint may say."""
        return min(max(self.unaided_threshold, 1e-4), 1 - 1e-4)

    @cached_property
    def kernel(self) -> maths.Kernel:
        axes = sum(each.shape[1] for each in self._axes[0])
        return maths.Kernel.of(axes, math.sqrt(self.scene.extent.pixels))

    def read(self, window: Window, step: int = 1) -> np.ndarray:
        """[h, w, F + 1] for every `step`-th pixel: its features, the first NaN for no data, and then its kind."""
        (before, after), mean = self._axes
        with self._reading:
            pair = self.read_scaled(window.grown(maths.REACH))
        dates = zip((before, after), pair[:2], strict=True)
        image = np.concatenate([np.tensordot(axes, date, (0, 2)) for axes, date in dates])
        means = maths.local_means(image, pair.valid, maths.SIGMAS, step)
        margins = maths.margin(cut(self.scores, window, np.nan)[::step, ::step], self.unaided_threshold)
        place = np.broadcast_arrays(*np.ogrid[window.top : window.bottom : step, window.left : window.right : step])
        kinds = cut(self.kinds, window, 0)[::step, ::step]
        planes = np.stack([margins, *means.reshape(-1, *margins.shape), *place, kinds], dtype=np.float32)
        planes[:-1] -= mean[:, None, None]
        return np.moveaxis(planes, 0, -1)  # Each feature stays whole in memory, which the kernel reads faster.

    def with_moved(self, values: np.ndarray, moved: MovedKinds) -> tuple[np.ndarray, np.ndarray]:
        """From what `read` gives, the features [..., F] and the margins [...] once those kinds are moved."""
        features, mean = values[..., :-1].copy("K"), self._axes[1][0]
        margins = features[..., 0] + mean
        if any(moved):
            margins = moved.margins(margins, values[..., -1])
            features[..., 0] = margins - mean
        return features, margins

    def of_hint(self, hint: Hint) -> np.ndarray:
        """What `read` gives, [n, F + 1], for the pixels that stand for it."""
        if hint not in self._of_hints:
            pixels = islice(hint.pixels(self.scene), POLYGON_PIXELS)
            self._of_hints[hint] = np.concatenate([self.read(pixel)[0] for pixel in pixels])
        return self._of_hints[hint]

    @cached_property
    def _axes(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each date's main axes, and the features' mean [F], from a sample of the scene."""
        scene = self.scene
        *sample, scores = scene.sample(
            self.sample_pixels, lambda at: [*self.read_scaled(at), cut(self.scores, at, np.nan)]
        )
        pair = Pair(*(cut(x, Window(0, 0, *scores.shape).grown(maths.REACH), 0) for x in sample))
        steps = range(math.ceil(math.sqrt(scores.size / SAMPLE_PIXELS)), 0, -1)
        step = next(step for step in steps if sample[2][::step, ::step].any())  # Gaps may fall in step with one.
        valid = sample[2][::step, ::step]
        blurred = (maths.local_means(np.moveaxis(x, -1, 0), pair.valid, maths.SIGMAS[:1], step) for x in pair[:2])
        dates = [each[0][:, valid].T for each in blurred]
        axes = [principal_axes(date) for date in dates]
        mean = np.concatenate([date.mean(axis=0) @ each for date, each in zip(dates, axes, strict=True)])
        margin = np.nanmean(maths.margin(scores[::step, ::step][valid], self.unaided_threshold))
        middle = np.add(scene.extent[:2], np.divide(scene.extent.shape, 2))
        return axes, np.array([margin, *np.tile(mean, len(maths.SIGMAS)), *middle], np.float32)


class HintedScore:
    """The score that some hints give. The run's files, the review page and the benchmark all take it from here."""

    def __init__(self, features: HintFeatures, hints: Sequence[Hint], moved: MovedKinds | None = None) -> None:
        self.features, self.hints, self.moved = features, tuple(hints), moved or MovedKinds()
        each = [features.of_hint(hint) for hint in hints]
        asked = np.concatenate([np.empty((0, len(features.kernel.slopes) + 1), np.float32), *each])
        changed = np.repeat([hint.changed for hint in hints], list(map(len, each))).astype(bool)
        self._asked, margins = features.with_moved(asked, self.moved)
        self.posterior = maths.condition(features.kernel, self._asked, margins, changed)

    def score(self, features: np.ndarray, window: Window, step: int = 1) -> np.ndarray:
        """[h, w] from `HintFeatures.read(window, step)`. A hinted pixel is 1 or 0, whatever the threshold."""
        margins = self.posterior(*self.features.with_moved(features, self.moved))
        score, hinted = maths.score_of(margins, self.features.threshold), rasterised(self.hints, window, step)
        return np.where((hinted == NO_HINT) | np.isnan(score), score, hinted)

    def suggestions(self, features: np.ndarray, window: Window, step: int, count: int) -> list[list[int]]:
        """The rows and columns where an answer would be most informative, among the pixels of `features`."""
        unhinted = np.argwhere(~np.isnan(features[..., 0]) & (rasterised(self.hints, window, step) == NO_HINT))
        places = np.random.default_rng(0).choice(unhinted, min(CANDIDATES, len(unhinted)), replace=False)
        if not len(places):
            return []
        candidates, margins = self.features.with_moved(features[tuple(places.T)], self.moved)
        best = maths.most_informative(
            self.features.kernel, candidates, self.posterior(candidates, margins), self._asked, count
        )
        return (places[best] * step + window[:2]).tolist()
