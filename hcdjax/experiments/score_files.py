"""Someone else's score images, which enter a comparison as a method."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from hcdjax.config import base_config, with_overrides
from hcdjax.data.raster import Raster
from hcdjax.data.reading.labels import aligned_labels
from hcdjax.data.reading.matching import files_of, named_after
from hcdjax.data.reading.opening import Opener
from hcdjax.data.reading.sources import Place
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.pipeline.threshold import level_of
from hcdjax.runs.detection import Maps, histogram
from hcdjax.runs.folder import UNAIDED, stored_metrics

OWN_SCORES, UNAIDED_SCORES = "change_score.tif", UNAIDED[1]


class Scale(NamedTuple):
    """The values that become 0 and 1, and whether there are no others, as in finished maps."""

    low: float
    high: float
    is_binary: bool


@dataclass(frozen=True)
class ScoreFiles:
    """Attributes:
    files: By the name of a pair.
    config: Only its `threshold` and `use_labels` are read.
    """

    folder: Path
    files: Mapping[str, Path]
    config: ConfigDict
    has_threshold: bool

    @classmethod
    def find(cls, folder: Path, names: Sequence[str], settings: Mapping[str, Any]) -> "ScoreFiles":
        """Runs of hcdjax give their unaided scores, and say whether they were supervised."""
        if others := settings.keys() - {"threshold", "use_labels"}:
            raise InputError(f"A folder of scores takes only threshold and use_labels, not {', '.join(others)}.")
        paths = files_of(Place(f"{folder}/**/*"))
        runs = {path: path.parent.relative_to(folder).as_posix() for path in paths if path.name == OWN_SCORES}
        runs = {_unaided(path): text for path, text in runs.items()}
        texts = runs or {path: path.relative_to(folder).with_suffix("").as_posix() for path in paths}
        files = named_after(names, texts) if texts else {}
        if not files:
            raise InputError(f"{folder} holds no image that is named after a pair, such as {names[0]}.png. Check it.")
        is_supervised = any(stored_metrics(path.parent).get("supervised") for path in runs)
        config = with_overrides(base_config("scores"), {"use_labels": is_supervised, **settings})
        return cls(folder, files, config, "threshold" in settings)

    def path(self, name: str) -> Path:
        if name not in self.files:
            raise InputError(f"{self.folder} holds no score image of {name}. Add one.")
        return self.files[name]

    @cached_property
    def scale(self) -> Scale:
        """One for all files, so that they can be pooled: [0, 1], or that of 8 bits, or else their own range."""
        levels, are_whole = np.zeros(0), True
        for path in self.files.values():
            with suppress(InputError):  # Its own run will fail.
                values = _open(path).probe()
                levels = np.union1d(levels, values[np.isfinite(values)])
                are_whole &= bool((levels % 1 == 0).all())
                levels = levels[[0, 1, -1]] if len(levels) > 2 else levels
        low, high = levels[[0, -1]].tolist() if len(levels) else (0, 1)
        is_binary = are_whole and len(levels) <= 2
        if low >= 0 and (high <= 1 or (high <= 255 and are_whole and not is_binary)):
            return Scale(0, 1 if high <= 1 else 255, is_binary)
        return Scale(low if low < high else 0, high, is_binary)

    def maps(self, scene: Scene) -> tuple[Maps, list[str]]:
        """With warnings. A gap in the scores is unchanged, or leaving out the hard pixels would pay."""
        path, (low, high, is_binary) = self.path(scene.name), self.scale
        values, valid = aligned_labels(_open(path), scene.before, [scene.grid]).read(), scene.read().valid
        if not np.array_equal(values.min(axis=-1), values.max(axis=-1), equal_nan=True):
            raise InputError(f"{path} has {values.shape[2]} bands that differ. Give scores as one band, not in colour.")
        scores, gaps = (values[..., 0] - low) / (high - low), np.isnan(values[..., 0][valid]).mean()
        scores = np.where(valid, np.nan_to_num(scores).clip(0, 1), np.nan).astype(np.float32)
        stored = stored_metrics(path.parent) if path.name in (OWN_SCORES, UNAIDED_SCORES) else {}
        rule = 0.5 if is_binary else stored.get("unaided", stored).get("threshold", self.config.threshold)
        level = level_of(histogram(scores, scene.extent), self.config.threshold if self.has_threshold else rule)
        return Maps(scores, level), [f"{gaps:.1%} of the pixels have no score, and count as unchanged."] * bool(gaps)


def _unaided(path: Path) -> Path:
    return path.with_name(UNAIDED_SCORES) if path.with_name(UNAIDED_SCORES).exists() else path


def _open(path: Path) -> Raster:
    return Opener("scores", labels=True, download=False).raster([path])
