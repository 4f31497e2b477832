"""One run. Each stage is a module here, and takes the result of the one before:

prepare (with align) → fit → score → refine → threshold → kinds → conclude (with correct and evaluate)
"""

import logging
import os
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from hcdjax.config import changed, load_config
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.hints import Corrections, check_data
from hcdjax.hints.files import Hints, read_hints
from hcdjax.hints.store import HINTS_FILE, CorrectionsFile, set_aside
from hcdjax.pipeline.align import align as align
from hcdjax.pipeline.conclude import Result, conclude, fitting_seconds
from hcdjax.pipeline.fit import fit
from hcdjax.pipeline.kinds import sort_into_kinds
from hcdjax.pipeline.prepare import Reuse, Setup, prepare
from hcdjax.pipeline.refine import refine
from hcdjax.pipeline.score import score
from hcdjax.pipeline.threshold import threshold
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import claimed, is_finished, restore, stored_metrics, write_training
from hcdjax.runs.model import Detector, load_model
from hcdjax.runs.released.folders import earlier_run
from hcdjax.runtime import devices, stopping
from hcdjax.runtime.files import writable
from hcdjax.runtime.progress import timed

logger = logging.getLogger(__name__)


@devices.compilation_cache()
def run(
    scene: Scene,
    config: ConfigDict | Detector | None = None,
    workdir: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    name_folder: bool = False,
    hints: Hints | None = None,
    kinds: Iterable[int] | None = None,
    min_area: float | None = None,
) -> Result:
    """Fits the config's method to the scene, or takes a trained model in its place, and maps the changes.

    With a `workdir`, the results and checkpoints go there, and the same run is resumed. With
    `name_folder`, they go in a folder within it that is named after the run. `hints` and `kinds` are as for
    `Result.with_hints` and `Result.with_kinds`. `min_area` drops smaller regions, in m² or, without
    georeferencing, in pixels. Each takes the place of what the folder holds.
    """
    place = None if workdir is None else writable(workdir)
    given = {"hints": None if hints is None else read_hints(hints, scene.grid), "kinds": kinds, "min_area": min_area}
    said = Corrections().but(**(given := {name: value for name, value in given.items() if value is not None}))
    given = {name: getattr(said, name) for name in given}
    plan = load_config() if config is None else config
    if scene.is_one_image and not isinstance(plan, Detector):
        plan = changed(plan, {"threshold": 1.0})  # Any rule would split the rounding errors.
    earlier = earlier_run(place, name_folder, scene, plan) if place and not overwrite else None
    if earlier:
        place, name_folder, scene, plan = earlier.folder, False, earlier.scene, earlier.plan
    seconds: dict[str, float] = {}
    with timed(seconds, "read"):
        setup = prepare(scene, plan)
        check_data(said.hints, setup.scene)
        record = setup.record() if place else None
        if record and earlier:
            record = replace(earlier.record, terms=record.terms)
    with (
        stopping.deferred(jax.process_count() > 1),  # Or the others would wait for one that has stopped.
        claimed(place, record, overwrite, name_folder) if place and record else nullcontext() as folder,
    ):
        if folder and overwrite and jax.process_index() == 0 and not _is_file(hints, folder / HINTS_FILE):
            set_aside(folder / HINTS_FILE)
        corrections = _corrections(folder, given, setup.scene, overwrite) if folder else said
        if folder and (earlier or given or corrections != Corrections()) and is_finished(folder):
            logger.info("The run is finished, so nothing is trained again.")
            detection, seconds = _recall(setup, folder), fitting_seconds(stored_metrics(folder))
        else:
            detection = _find(setup, folder, seconds)
        try:
            detection.check_offered(said.kinds)
        except InputError:
            if folder and not is_finished(folder):  # The fit is kept, with a report that shows its kinds.
                conclude(detection, CorrectionsFile(folder, scene.grid).load(), folder, record, seconds)
            raise
        if folder and jax.process_index() == 0:
            CorrectionsFile(folder, scene.grid).store(corrections)
        return conclude(detection, corrections, folder, record, seconds)


def _find(setup: Setup | Reuse, folder: Path | None, seconds: dict[str, float]) -> Detection:
    fitted = fit(setup, folder, seconds)
    with timed(seconds, "score"):
        scored = score(fitted, folder)
    with timed(seconds, "filter"):
        refined = refine(scored, folder)
    with timed(seconds, "kinds"):
        detection = sort_into_kinds(threshold(refined), folder)
    if folder and jax.process_index() == 0:
        with timed(seconds, "write"):
            write_training(folder, detection)
    return detection


def _recall(setup: Setup | Reuse, folder: Path) -> Detection:
    detector = setup.detector if isinstance(setup, Reuse) else load_model(folder, setup.config)
    return sort_into_kinds(restore(folder, setup.scene, detector), folder)


def _corrections(folder: Path, given: dict[str, Any], scene: Scene, afresh: bool) -> Corrections:
    """What is given, and for the rest what the run already has. An empty file of hints drops all of that."""
    devices.anywhere(True)  # The first process has set aside what is replaced.
    file = CorrectionsFile(folder, scene.grid)
    stored = file.load()
    corrections = (Corrections() if afresh or given.get("hints") == () else stored).but(**given)
    check_data(() if "hints" in given else corrections.hints, scene)
    if corrections != Corrections().but(**given):
        logger.info("Following %s. Move it away for the unaided map.", file.path)
    devices.anywhere(True)  # Every process has read the file before the first replaces it.
    if jax.process_index() == 0:  # The kinds wait until it is known that the map has them.
        file.store(corrections.but(kinds=None if afresh else stored.kinds))
    return corrections


def _is_file(source: Any, path: Path) -> bool:
    return isinstance(source, str | os.PathLike) and path.exists() and path.samefile(os.path.expanduser(source))
