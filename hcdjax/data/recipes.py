"""Opens a scene again, from the recipe in its run's record."""

from collections.abc import Mapping
from typing import Any

from hcdjax.data.datasets import load_dataset
from hcdjax.data.scene import Scene, open_scene
from hcdjax.errors import InputError


def reopen(recipe: Mapping[str, Any] | None) -> Scene:
    """The scene that has this `Scene.recipe`, from any working folder."""
    if not recipe:
        raise InputError("The run does not record how to open its images, as for arrays. Run it again on files.")
    arguments = {**recipe, **{name: float(recipe[name]) for name in ("nodata", "truth_ignore") if name in recipe}}
    return load_dataset(arguments.pop("dataset"), **arguments) if "dataset" in recipe else open_scene(**arguments)
