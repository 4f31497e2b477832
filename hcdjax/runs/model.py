"""A fitted method with all that it needs to map another pair, and its stored form."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import completed, from_fields, method_name, recorded, with_overrides
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.forks import refuse_fork
from hcdjax.methods.pretrained.weights import Weights
from hcdjax.pair import DATES, Pair
from hcdjax.runs.checkpoints import checksum, load_tree, save_tree
from hcdjax.runs.released.models import with_former_scoring
from hcdjax.scaling import Scaling, scale
from hcdjax.tiling.window import MANY_BANDS, Window
from hcdjax.training.method import Method, Sizes, empty_model, with_reach
from hcdjax.training.model import Model, Tree

MODEL_FOLDER = Path("checkpoints", "model")


@dataclass(frozen=True)
class Detector:
    """What maps files: a `Method`, the `Model` that it learnt, and the scalings and threshold that go with them.

    `limits` and `threshold` are set by the first scene that is mapped, and then hold for every other. Weights of the
    pretrained method that were learnt from a collection have no scalings, as they suit any sensors.
    """

    config: ConfigDict
    sizes: Sizes
    method: Method
    model: Model
    scalings: tuple[Scaling, ...]
    limits: np.ndarray | None = None  # [2, K]: the distances that map to scores of 0 and 1.
    threshold: float | None = None
    labelled: frozenset[int] = frozenset()  # The `label_keys` of the pairs whose truth it has learnt from.

    @property
    def params(self) -> Tree:
        """The networks' parameters, by network."""
        return self.model.params

    def as_plan(self) -> "Detector | ConfigDict":
        """What a run on another pair starts from: this, or a config that adapts these weights to the pair."""
        if self.scalings:
            return self
        return with_overrides(self.config, {"weights": Weights(self.params, self.labelled), "train.steps": 0})

    def read(self, scene: Scene, window: Window) -> Pair:
        """The scaled pair. Many bands are read in strips, so that they are not held both raw and scaled."""
        if (bands := scene.before.bands + scene.after.bands) <= MANY_BANDS:
            return scale(scene.read(window), *self.scalings)
        images = (np.empty((*window.shape, len(scaling.bands)), np.float32) for scaling in self.scalings)
        result = Pair(*images, np.empty(window.shape, bool))  # type: ignore[call-arg]
        for strip in window.strips(bands):
            for whole, part in zip(result, scale(scene.read(strip), *self.scalings), strict=True):
                whole[strip.shifted(-window.top, -window.left).slices] = part
        return result

    def check(self, scene: Scene) -> None:
        expected = tuple(int(scaling.input_bands) for scaling in self.scalings)
        if expected != (scene.before.bands, scene.after.bands):
            raise InputError(
                f"The model was trained on {expected[0]} bands before and {expected[1]} after, but this pair has "
                f"{scene.before.bands} and {scene.after.bands}. Give the same sensors and bands in the same order."
            )

    def to_tree(self) -> Tree:
        return {
            "config": np.frombuffer(json.dumps(recorded(self.config)).encode(), np.uint8),
            "sizes": np.array(self.sizes),
            "model": {name: getattr(self.model, name) for name in ("params", "variables", "constants")},
            "scalings": {date: each._asdict() for date, each in zip(DATES, self.scalings, strict=False)},
            "threshold": np.array(self.threshold),
            **({} if self.limits is None else {"limits": self.limits}),
            **({"labelled": np.array(sorted(self.labelled), np.uint64).view(np.uint8)} if self.labelled else {}),
        }

    def __reduce__(self) -> Any:
        """A method is made of closures, so it is built again."""
        return _restored, (self.config, self.to_tree())

    def digest(self) -> str:
        return checksum(self.to_tree()).tobytes().hex()

    def save(self, workdir: Path) -> None:
        save_tree(workdir / MODEL_FOLDER, self.to_tree())


def label_keys(scene: Scene) -> set[int]:
    """Numbers by which a labelled pair is known again: its images', and its truth's if that has both classes."""
    assert scene.truth
    truth = scene.truth.overview(2**22)
    keys = [DATES, *([("truth",)] if (truth == 0).any() and (truth == 1).any() else [])]
    return {int(scene.digest(roles)[:16], 16) for roles in keys}


def load_model(workdir: str | os.PathLike[str], config: ConfigDict | None = None) -> Detector:
    """The model of a finished run. A method from outside the package needs its `config` again, for the code."""
    refuse_fork()
    path = Path(workdir).expanduser() / MODEL_FOLDER
    if not os.path.isdir(path):
        raise InputError(f"{workdir} holds no trained model. Name the folder of a finished run.")
    tree = load_tree(path)
    settings = completed(json.loads(tree["config"].tobytes()))
    if settings["method"] not in methods.NAMES:
        if config is None or method_name(config) != settings["method"]:
            raise InputError(f"{workdir} was trained by {settings['method']!r}. Give its config file too.")
        settings["method"] = config.method
    return _restored(from_fields(settings), tree)


def _restored(config: ConfigDict, tree: Tree) -> Detector:
    sizes = Sizes(*tree["sizes"].tolist())
    method = methods.build(config, sizes)
    model = replace(empty_model(method), **tree.get("model", {}))
    scalings = tuple(Scaling(**tree["scalings"][date]) for date in DATES if tree.get("scalings"))
    method = with_former_scoring(method, model, config)
    labelled = frozenset(tree["labelled"].view(np.uint64).tolist() if "labelled" in tree else ())
    limits, threshold = tree.get("limits"), float(tree["threshold"])
    return Detector(config, sizes, method, with_reach(method, model), scalings, limits, threshold, labelled)
