"""One run. Each stage is a module here, and takes the result of the one before:

prepare (with align) → fit → score → refine → threshold → conclude (with correct and evaluate)
"""

import logging
import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import jax
from ml_collections import ConfigDict

from hcdjax.config import changed, load_config
from hcdjax.data.scene import Scene
from hcdjax.hints import Corrections, Hint, check_data
from hcdjax.hints.files import HINTS_FILE, Hints, load_corrections, read_hints, replace_corrections
from hcdjax.pipeline.align import align as align
from hcdjax.pipeline.conclude import Result, conclude, fitting_seconds
from hcdjax.pipeline.fit import fit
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
) -> Result:
    """Fits the config's method to the scene, or takes a trained model in its place, and maps the changes.

    With a `workdir`, the results and checkpoints go there, and the same run is resumed. With
    `name_folder`, they go in a folder within it that is named after the run. `hints` are as for
    `Result.with_hints`, and take the place of those that the folder holds.
    """
    place = None if workdir is None else writable(workdir)
    given = None if hints is None else read_hints(hints, scene.grid)
    plan = load_config() if config is None else config
    if scene.is_one_image and not isinstance(plan, Detector):
        plan = changed(plan, {"threshold": 1.0})  # Any rule would split the rounding errors.
    earlier = earlier_run(place, name_folder, scene, plan) if place and not overwrite else None
    if earlier:
        place, name_folder, scene, plan = earlier.folder, False, earlier.scene, earlier.plan
    seconds: dict[str, float] = {}
    with timed(seconds, "read"):
        setup = prepare(scene, plan)
        check_data(given or (), setup.scene)
        record = setup.record() if place else None
        if record and earlier:
            record = replace(earlier.record, terms=record.terms)
    with (
        stopping.deferred(jax.process_count() > 1),  # Or the others would wait for one that has stopped.
        claimed(place, record, overwrite, name_folder) if place and record else nullcontext() as folder,
    ):
        corrections = _corrections(folder, given, setup.scene) if folder else Corrections(given or ())
        if folder and (earlier or given is not None or corrections != Corrections()) and is_finished(folder):
            logger.info("The run is finished, so nothing is trained again.")
            detection, seconds = _recall(setup, folder), fitting_seconds(stored_metrics(folder))
        else:
            detection = _find(setup, folder, seconds)
        return conclude(detection, corrections, folder, record, seconds)


def _find(setup: Setup | Reuse, folder: Path | None, seconds: dict[str, float]) -> Detection:
    fitted = fit(setup, folder, seconds)
    with timed(seconds, "score"):
        scored = score(fitted, folder)
    with timed(seconds, "filter"):
        refined = refine(scored, folder)
    detection = threshold(refined)
    if folder and jax.process_index() == 0:
        with timed(seconds, "write"):
            write_training(folder, detection)
    return detection


def _recall(setup: Setup | Reuse, folder: Path) -> Detection:
    detector = setup.detector if isinstance(setup, Reuse) else load_model(folder, setup.config)
    return restore(folder, setup.scene, detector)


def _corrections(folder: Path, given: tuple[Hint, ...] | None, scene: Scene) -> Corrections:
    """The hints that are given, or else those that the run already has."""
    corrections = load_corrections(folder, scene.grid)
    if given is None:
        check_data(corrections.hints, scene)
        if corrections != Corrections():
            logger.info("Following %s. Move it away for the unaided map.", folder / HINTS_FILE)
        return corrections
    corrections = corrections._replace(hints=given) if given else Corrections()
    devices.anywhere(True)  # Every process has read the file before the first replaces it.
    if jax.process_index() == 0:
        replace_corrections(folder, corrections, scene.grid)
    return corrections
