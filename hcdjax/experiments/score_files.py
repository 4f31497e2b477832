"""Someone else's score images, which enter a comparison as a method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from hcdjax.config import base_config, with_overrides
from hcdjax.data.reading.labels import aligned_labels
from hcdjax.data.reading.matching import files_of, named_after
from hcdjax.data.reading.opening import Opener
from hcdjax.data.reading.sources import Place
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.pipeline.threshold import level_of
from hcdjax.runs.detection import Maps, histogram

OWN_SCORES = "change_score.tif"


@dataclass(frozen=True)
class ScoreFiles:
    """Attributes:
    files: By the name of a pair.
    config: Only its `threshold` is used.
    """

    folder: Path
    files: Mapping[str, Path]
    config: ConfigDict

    @classmethod
    def find(cls, folder: Path, names: Sequence[str], settings: Mapping[str, str]) -> "ScoreFiles":
        if others := settings.keys() - {"threshold"}:
            raise InputError(f"A folder of scores takes only a threshold, not {', '.join(others)}. See also --filter.")
        paths = [path for path in files_of(Place(f"{folder}/**/*")) if path.stem != "change_kind"]
        runs = {path: path.parent.relative_to(folder).as_posix() for path in paths if path.name == OWN_SCORES}
        texts = runs or {path: path.relative_to(folder).with_suffix("").as_posix() for path in paths}
        files = named_after(names, texts) if texts else {}
        if not files:
            raise InputError(f"{folder} holds no image that is named after a pair, such as {names[0]}.png. Check it.")
        return cls(folder, files, with_overrides(base_config("scores"), settings))

    def path(self, name: str) -> Path:
        if name not in self.files:
            raise InputError(f"{self.folder} holds no score image of {name}. Add one.")
        return self.files[name]

    def maps(self, scene: Scene) -> Maps:
        """Scores in [0, 1] stay as they are, 8-bit ones are divided by 255, and others are stretched to that range."""
        path = self.path(scene.name)
        raster = Opener("scores", labels=True, download=False).raster([path])
        values = aligned_labels(raster, scene.before, [scene.grid]).read()
        if not np.array_equal(values.min(axis=-1), values.max(axis=-1), equal_nan=True):
            raise InputError(f"{path} has {raster.bands} bands that differ. Give scores as one band, not in colour.")
        scores = np.where(scene.read().valid & np.isfinite(values[..., 0]), values[..., 0], np.nan)
        levels = np.unique(scores[~np.isnan(scores)])
        if not levels.size:
            raise InputError(f"{path} has no score where the pair has data. Check that it is of this pair.")
        is_bytes = levels[-1] <= 255 and levels[0] >= 0 and (levels % 1 == 0).all() and len(levels) != 2
        low, high = (0, 1) if 0 <= levels[0] <= levels[-1] <= 1 else (0, 255) if is_bytes else levels[[0, -1]]
        scores = ((scores - low) / (high - low or 1)).astype(np.float32)
        is_map = len(levels) <= 2 and (levels % 1 == 0).all()  # It has had its threshold.
        return Maps(scores, 0.5 if is_map else level_of(histogram(scores, scene.extent), self.config.threshold))
