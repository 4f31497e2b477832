"""One run. Each stage is a module here, and takes the result of the one before:

instructions → prepare (with align) → fit → score → refine → threshold → kinds
→ conclude (with correct, check, judge and evaluate)
"""

import logging
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
from ml_collections import ConfigDict

from hcdjax.config import changed, load_config
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.hints import Corrections, check_data
from hcdjax.hints.checks import CHECKS_FILE, Checked
from hcdjax.hints.files import Hints
from hcdjax.hints.store import CorrectionsFile
from hcdjax.pipeline.conclude import Result, conclude, fitting_seconds
from hcdjax.pipeline.correct import correct as corrected
from hcdjax.pipeline.fit import fit
from hcdjax.pipeline.instructions import Instructions
from hcdjax.pipeline.kinds import sort_into_kinds
from hcdjax.pipeline.prepare import Reuse, Setup, prepare
from hcdjax.pipeline.refine import refine
from hcdjax.pipeline.score import Scored, score
from hcdjax.pipeline.threshold import threshold
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import claimed, is_finished, restore, stored_metrics, write_training
from hcdjax.runs.model import Detector, load_model
from hcdjax.runs.record import RunRecord
from hcdjax.runs.released.folders import earlier_run
from hcdjax.runtime import devices, stopping
from hcdjax.runtime.compiling import compilation_cache
from hcdjax.runtime.files import writable
from hcdjax.runtime.forks import refuse_fork
from hcdjax.runtime.progress import timed

logger = logging.getLogger(__name__)


@compilation_cache()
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
    refuse_fork()
    place = None if workdir is None else writable(workdir)
    told = Instructions.read(scene.grid, hints, kinds, min_area, checks, zones)
    if not place and (told.answers or told.zones):
        raise InputError("Checks and zones belong to a run's folder. Give a workdir.")
    plan = load_config() if config is None else config
    if scene.is_one_image and not isinstance(plan, Detector):
        plan = changed(plan, {"threshold": 1.0})  # Any rule would split the rounding errors.
    if earlier := earlier_run(place, name_folder, scene, plan) if place and not overwrite else None:
        place, name_folder, scene, plan = earlier.folder, False, earlier.scene, earlier.plan
    seconds: dict[str, float] = {}
    with timed(seconds, "read"):
        setup = prepare(scene, plan)
        check_data(told.corrections.get("hints", ()), setup.scene)
        record = setup.record() if place else None
    with stopping.deferred(jax.process_count() > 1):  # Or the others would wait for one that has stopped.
        if not (place and record):
            detection = told.applied_to(_detect(score(fit(setup, None, seconds), None, seconds), None, seconds))
            return conclude(detection, Corrections(**told.corrections), None, None, seconds)
        record = replace(earlier.record, terms=record.terms) if earlier else record
        with claimed(place, record, overwrite, name_folder) as folder:
            return _run_in(folder, record, setup, told, seconds, overwrite, keep_map=bool(earlier))


def _run_in(
    folder: Path,
    record: RunRecord,
    setup: Setup | Reuse,
    told: Instructions,
    seconds: dict[str, float],
    overwrite: bool,
    keep_map: bool,
) -> Result:
    """A finished run is scored again, which mends any damaged file, unless the user's word rests on its map.

    Of several processes, only the first goes on after scoring. The others read its maps if they are asked for them.
    """
    corrections = told.taken_into(folder, setup.scene, overwrite)
    built_on = told.any or corrections != Corrections() or (folder / CHECKS_FILE).exists()

    def hand_over(detection: Detection, seconds: dict[str, float]) -> Result:
        try:
            detection = told.applied_to(detection)
        except InputError:
            if not is_finished(folder):  # The fit is kept, with a report that shows its kinds.
                conclude(detection, CorrectionsFile(folder, setup.scene.grid).load(), folder, record, seconds)
            raise
        told.store(folder, detection, corrections)
        return conclude(detection, corrections, folder, record, seconds)

    if (keep_map or built_on) and is_finished(folder):
        logger.info("The run is finished, so nothing is trained again.")
        detector = setup.detector if isinstance(setup, Reuse) else load_model(folder, setup.config)
        return hand_over(_read_back(folder, setup.scene, detector), fitting_seconds(stored_metrics(folder)))
    fitted = fit(setup, folder, seconds)
    scored = score(fitted, folder, seconds)
    with devices.first_alone():
        result = scored and hand_over(_detect(scored, folder, seconds), seconds)
    summary = devices.from_first(result and (result.metrics, result.model.limits, result.model.threshold))
    if result:
        return result
    metrics, model = summary[0], replace(fitted.detector, limits=summary[1], threshold=summary[2])
    read = partial(_as_written, folder, setup.scene, model, told, corrections)
    return Result(metrics, fitted.losses, metrics["warnings"], model, folder, read, record)


def _detect(scored: Scored | None, folder: Path | None, seconds: dict[str, float]) -> Detection:
    assert scored
    with timed(seconds, "filter"):
        refined = refine(scored, folder)
    with timed(seconds, "kinds"):
        detection = sort_into_kinds(threshold(refined, folder), folder)
    if folder:
        with timed(seconds, "write"):
            write_training(folder, detection)
    return detection


def _read_back(folder: Path, scene: Scene, detector: Detector) -> Detection:
    return sort_into_kinds(restore(folder, scene, detector), folder)


def _as_written(folder: Path, scene: Scene, model: Detector, told: Instructions, corrections: Corrections) -> Detection:
    return corrected(told.applied_to(_read_back(folder, scene, model)), corrections, folder)
