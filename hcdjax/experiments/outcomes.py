"""What a comparison keeps of one run, and its stored form. It is small, so that thousands can be summed up."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hcdjax import __version__, metrics
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.outputs.report import pictures
from hcdjax.pipeline.evaluate import figures
from hcdjax.runs.code import Code
from hcdjax.runs.detection import Maps
from hcdjax.runtime.files import atomic_write, write_json

FILE, ARRAYS = "outcome.json", "outcome.npz"
FORMAT_VERSION = 1
QUANTILES = 1024  # Of each class's scores. Pooled curves and their areas are drawn from them.
PICTURE_SIDE = 256


@dataclass(frozen=True)
class Outcome:
    """Attributes:
    identity: The settings and the digests of the inputs.
    sizes, code: The `Sizes` that a config's method was built for, and its `Code`.
    evaluation: The common filter and the user's columns, which can change without training again.
    """

    identity: dict[str, Any]
    sizes: list[int] | None
    code: Code | None
    evaluation: dict[str, Any]
    figures: dict[str, Any]
    warnings: list[str]
    version: str = __version__

    @classmethod
    def read(cls, folder: Path) -> "Outcome | None":
        """None if there is none, or if it is damaged, as it can be made again."""
        try:
            stored = json.loads((folder / FILE).read_bytes())
            is_newer = stored.pop("format_version") > FORMAT_VERSION
            outcome = None if is_newer else cls(**stored)
            outcome = outcome and replace(outcome, code=Code(**stored["code"]) if stored["code"] else None)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        if is_newer:
            raise InputError(f"{folder} holds a run of a newer hcdjax. Upgrade, or choose another --workdir.")
        return outcome if (folder / ARRAYS).is_file() else None

    def write(self, folder: Path, arrays: dict[str, Any]) -> None:
        (folder / FILE).unlink(missing_ok=True)
        with atomic_write(folder / ARRAYS) as file:
            np.savez_compressed(file, **arrays)
        write_json(folder / FILE, {"format_version": FORMAT_VERSION, **asdict(self)})


def measured(scene: Scene, maps: Maps, unfiltered: np.ndarray | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """A map's figures, and its arrays: a small `picture`, and the quantiles [2, n] of both classes' scores.

    A pair with one class alone has no curve, so it gets no areas under one. Its scores still count in pooled curves.
    """
    found = figures(maps, scene)
    arrays: dict[str, Any] = {"picture": np.asarray(small(pictures.upright(pictures.of_map(scene, maps))))}
    if scene.truth and unfiltered is not None:
        raw = Maps(unfiltered).labelled(scene.truth)
        found["unfiltered_auc"] = metrics.auc(*raw)
        arrays |= {"score": _quantiles(*maps.labelled(scene.truth)), "unfiltered": _quantiles(*raw)}
        if not (found["tp"] + found["fn"] and found["fp"] + found["tn"]):
            found = {name: x for name, x in found.items() if name not in ("auc", "average_precision", "unfiltered_auc")}
    return found, arrays


def stored_array(folder: Path, name: str) -> np.ndarray:
    with np.load(folder / ARRAYS) as stored:
        return stored[name]


def small(picture: Image.Image) -> Image.Image:
    """Without smoothing, which would mix the classes' colours."""
    picture = picture.copy()
    picture.thumbnail((PICTURE_SIDE, PICTURE_SIDE), Image.Resampling.NEAREST)
    return picture


def _quantiles(scores: np.ndarray, changed: np.ndarray) -> np.ndarray:
    middles = (np.arange(QUANTILES) + 0.5) / QUANTILES
    classes = (np.sort(scores[changed == label]) for label in (False, True))
    return np.array([x[(middles * len(x)).astype(int)] if len(x) else 0 * middles for x in classes], np.float32)
