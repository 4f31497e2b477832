"""The labelled scenes of the benchmarks, in groups, and the third of each that is set aside."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import hcdjax
from benchmarks.common import CROSS_SENSOR
from hcdjax.data.datasets import catalogue
from hcdjax.data.scene import Scene

NAMED = {
    "cross-sensor": CROSS_SENSOR,
    "others": ("city", "farmland", "madeirinha", "taizhou", "wenchuan"),
    "scenes": ("california_rgb", "texas_rgb"),
    "floods": tuple(name for name in catalogue() if name.startswith("floods")),
}


class Case(NamedTuple):
    group: str
    name: str
    aside: bool  # Set aside: no choice of design or setting may look at it.
    open: Callable[[], Scene]


def cases(folders: Sequence[Path] = (), named: bool = True) -> list[Case]:
    """The named datasets, and the pairs in folders of `NAME_before`, `NAME_after` and `NAME_truth` files.

    A folder's name is its group's. In each group, the second of every three names is set aside.
    """
    groups = {group: {name: partial(hcdjax.load_dataset, name) for name in NAMED[group]} for group in NAMED if named}
    for folder in folders:
        if not (found := _pairs(folder)):
            raise SystemExit(f"{folder} holds no files named NAME_before, NAME_after and NAME_truth.")
        groups.setdefault(folder.resolve().name, {}).update(found)
    return [
        Case(group, name, number % 3 == 1, scenes[name])
        for group, scenes in groups.items()
        for number, name in enumerate(sorted(scenes))
    ]


def _pairs(folder: Path) -> dict[str, partial[Scene]]:
    files = {path.stem: path for path in folder.glob("*.*")}
    names = (stem.removesuffix("_before") for stem in files if stem.endswith("_before"))
    roles = {name: [files.get(f"{name}_{role}") for role in ("before", "after", "truth")] for name in names}
    return {name: partial(_open, name, *paths) for name, paths in roles.items() if all(paths)}


def _open(name: str, before: Path, after: Path, truth: Path) -> Scene:
    return replace(hcdjax.open_scene(before, after, truth), name=name)
