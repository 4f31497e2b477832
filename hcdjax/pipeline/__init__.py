"""One run. Each stage is a module here, and takes the result of the one before:

prepare (with align) → fit → score → refine → threshold → kinds → conclude (with correct, check and evaluate)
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
from hcdjax.hints.checks import CHECKS_FILE, SAMPLES_FOLDER, Checked, read_checks
from hcdjax.hints.files import Hints, read_hints
from hcdjax.hints.store import HINTS_FILE, CorrectionsFile, set_aside
from hcdjax.outputs.zones import read_zones, store_zones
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
    checks: Checked | None = None,
    zones: str | os.PathLike[str] | None = None,
) -> Result:
    """Fits the config's method to the scene, or takes a trained model in its place, and maps the changes.

    With a `workdir`, the results and checkpoints go there, and the same run is resumed. With
    `name_folder`, they go in a folder within it that is named after the run. `hints`, `kinds` and `checks`
    are as for `Result.with_hints`, `with_kinds` and `with_checks`. `min_area` drops smaller regions, in m² or,
    without georeferencing, in pixels. `zones` is a file of polygons, for `zones.csv`. Checks are added to those
    that the folder holds, and the others take the place of its own.
    """
    place = None if workdir is None else writable(workdir)
    given = _given(hints=None if hints is None else read_hints(hints, scene.grid), kinds=kinds, min_area=min_area)
    answers = [] if checks is None else read_checks(checks, scene.grid)
    districts = None if zones is None else read_zones(zones, scene.grid)
    if not place and (answers or districts):
        raise InputError("Checks and zones belong to a run's folder. Give a workdir.")
    plan = load_config() if config is None else config
    if scene.is_one_image and not isinstance(plan, Detector):
        plan = changed(plan, {"threshold": 1.0})  # Any rule would split the rounding errors.
    earlier = earlier_run(place, name_folder, scene, plan) if place and not overwrite else None
    if earlier:
        place, name_folder, scene, plan = earlier.folder, False, earlier.scene, earlier.plan
    seconds: dict[str, float] = {}
    with timed(seconds, "read"):
        setup = prepare(scene, plan)
        check_data(given.get("hints", ()), setup.scene)
        record = setup.record() if place else None
        if record and earlier:
            record = replace(earlier.record, terms=record.terms)
    with (
        stopping.deferred(jax.process_count() > 1),  # Or the others would wait for one that has stopped.
        claimed(place, record, overwrite, name_folder) if place and record else nullcontext() as folder,
    ):
        writes = folder is not None and jax.process_index() == 0
        if folder and answers and not any(folder.glob(f"{SAMPLES_FOLDER}/*")):
            raise InputError(f"No places were drawn in {folder}. Give the command that had --check=N, with --checks.")
        for name, source in {HINTS_FILE: hints, CHECKS_FILE: checks}.items():
            if folder and writes and overwrite and not _is_file(source, folder / name):
                set_aside(folder / name)
        corrections = _corrections(folder, given, setup.scene, overwrite) if folder else Corrections(**given)
        added = given or checks is not None or districts or corrections != Corrections()
        if folder and (earlier or added or (folder / CHECKS_FILE).exists()) and is_finished(folder):
            logger.info("The run is finished, so nothing is trained again.")
            detection, seconds = _recall(setup, folder), fitting_seconds(stored_metrics(folder))
        else:
            detection = _find(setup, folder, seconds)
        try:
            detection.check_offered(given.get("kinds"))
            detection = replace(detection, checks=detection.survey.matched(answers, detection.survey.load()))
        except InputError:
            if folder and not is_finished(folder):  # The fit is kept, with a report that shows its kinds.
                conclude(detection, CorrectionsFile(folder, scene.grid).load(), folder, record, seconds)
            raise
        devices.anywhere(True)  # Every process has read the files before the first replaces them.
        if folder and writes:
            CorrectionsFile(folder, scene.grid).store(corrections)
            if answers and detection.checks:
                detection.survey.store(detection.checks)
            if districts:
                store_zones(folder, districts)
        return conclude(detection, corrections, folder, record, seconds)


def _given(**said: Any) -> dict[str, Any]:
    """The fields of `Corrections` that are given, checked."""
    said = {name: value for name, value in said.items() if value is not None}
    return {name: value for name, value in Corrections().but(**said)._asdict().items() if name in said}


def _find(setup: Setup | Reuse, folder: Path | None, seconds: dict[str, float]) -> Detection:
    fitted = fit(setup, folder, seconds)
    with timed(seconds, "score"):
        scored = score(fitted, folder)
    with timed(seconds, "filter"):
        refined = refine(scored, folder)
    with timed(seconds, "kinds"):
        detection = sort_into_kinds(threshold(refined, folder), folder)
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
