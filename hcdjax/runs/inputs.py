"""Opens a run's inputs again, and makes sure that they are what the run saw."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hcdjax.data.datasets import load_dataset
from hcdjax.data.formats.network import is_remote
from hcdjax.data.reading import open_scene
from hcdjax.data.scene import Scene
from hcdjax.data.statistics import matched_to_model
from hcdjax.errors import HIDDEN, InputError
from hcdjax.runs.model import Detector
from hcdjax.runs.record import Input, RunRecord
from hcdjax.runs.released.reading import as_the_model_knew, as_the_run_knew

NEEDED = ("before", "after", "mask")  # The others do not shape a map that is already fitted.


def reopened(record: RunRecord, reading: Mapping[str, Any], detector: Detector) -> Scene:
    """`reading` holds keywords of `open_scene` or a `data_dir`, which take the place of the recorded ones."""
    recipe = {**(record.recipe or _guessed_recipe(record)), **reading}
    for role, known in record.inputs.items():
        if {role, "data_dir", "area" if role == "mask" else role} & reading.keys():
            continue
        if gone := [file for file in known.files if not os.path.isfile(file)]:
            flag = "--data_dir=FOLDER" if "dataset" in recipe else f"--{role}=FILE"
            raise InputError(f"{gone[0]} has moved or is gone. Put it back, or add {flag} with its new place.")
        if role in NEEDED and not record.recipe and not {role, "dataset"} & recipe.keys():
            raise InputError(
                f"The run's {role} image was an array, which it does not keep. "
                f"Write that with numpy.save, and add --{role}=FILE.npy."
            )
    for role, source in recipe.items():
        if isinstance(source, list) and any(HIDDEN in str(each) and is_remote(each) for each in source):
            raise InputError(
                f"The run does not keep the login or signature of {source[0]}. Add --{role}= with the whole address."
            )
    scene = reopen(recipe)
    if record.applied_model:
        scene = matched_to_model(as_the_model_knew(scene, detector.scalings), detector.scalings)
    else:
        scene = as_the_run_knew(scene, record)
    for role, raster in scene.rasters.items():
        if role not in record.inputs:
            raise InputError(f"The run had no --{role}. Leave it out.")
        if raster.digest() != record.inputs[role].pixels_sha256:
            raise InputError(
                f"{raster.name} has changed since the run, or is not read as it was then. Add the run's --{role} "
                "and any bands or --nodata that it had, or run it again with --overwrite."
            )
    if str(scene.grid) != record.scene.grid:
        raise InputError(
            f"The images' grid has changed since the run, from {record.scene.grid} to {scene.grid}. "
            "Give the images as they were, or run it again with --overwrite."
        )
    if "truth" in record.inputs and not scene.truth:
        lost = "The run's truth was an array, so a saved map is not scored. Add --truth=FILE to score it."
        scene = replace(scene, after=scene.after.warned(lost))
    return replace(scene, name=record.scene.name, description=record.scene.description)


def stamps(scene: Scene) -> dict[Path, tuple[int, int] | None]:
    """What shows cheaply that a file is no longer the same."""

    def stamp(file: Path) -> tuple[int, int] | None:
        return (file.stat().st_size, file.stat().st_mtime_ns) if file.is_file() else None

    return {file: stamp(file) for raster in scene.rasters.values() for file in raster.files}


def _guessed_recipe(record: RunRecord) -> dict[str, Any]:
    """For a run that recorded none, as with an array among its inputs. The pixels' digests check the guess."""
    if dataset := record.config["dataset"]:
        return {"dataset": dataset, "data_dir": record.config["data_dir"], "download": False}

    def source(known: Input) -> list[str]:
        """The files that its name shows, unlike their sidecars, with any MAT variable."""
        files = [file for file in known.files if Path(file).name in known.name] or list(known.files)[:1]
        variable = known.name.rpartition(".mat:")[2] if ".mat:" in known.name else None
        return [f"{file}:{variable}" if variable else file for file in files]

    return {role: source(known) for role, known in record.inputs.items() if known.files}


def reopen(recipe: Mapping[str, Any] | None) -> Scene:
    """The scene that has this `Scene.recipe`, from any working folder."""
    if not recipe:
        raise InputError("The run does not record how to open its images, as for arrays. Run it again on files.")
    arguments = {**recipe, **{name: float(recipe[name]) for name in ("nodata", "truth_ignore") if name in recipe}}
    return load_dataset(arguments.pop("dataset"), **arguments) if "dataset" in recipe else open_scene(**arguments)
