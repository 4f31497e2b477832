"""One run. Each stage is a module here, and takes the result of the one before."""

import logging
import os
from contextlib import nullcontext
from pathlib import Path

import jax
from ml_collections import ConfigDict

from hcdjax.data.hint_files import Hints, read_hints
from hcdjax.data.hints import Hint, check_data
from hcdjax.data.scene import Scene
from hcdjax.outputs import run_folder
from hcdjax.outputs.advice import FILE, load_advice, replace_advice
from hcdjax.outputs.detector import Detector, load_model
from hcdjax.outputs.findings import Advice, Findings
from hcdjax.outputs.writing import write_training
from hcdjax.pipeline.align import align
from hcdjax.pipeline.fit import fit
from hcdjax.pipeline.former import as_begun
from hcdjax.pipeline.prepare import Reuse, Setup, prepare
from hcdjax.pipeline.refine import refine
from hcdjax.pipeline.restore import is_finished, restore, stored_metrics
from hcdjax.pipeline.result import Result, conclude, fitting_seconds
from hcdjax.pipeline.score import score
from hcdjax.pipeline.threshold import threshold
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
    if place and isinstance(config, ConfigDict) and not (overwrite or name_folder):
        config = as_begun(config, place)
    seconds: dict[str, float] = {}
    with timed(seconds, "read"):
        setup = prepare(scene, config)
        check_data(given or (), setup.scene)
        record = setup.record() if place else {}
    with (
        stopping.deferred(jax.process_count() > 1),  # Or the others would wait for one that has stopped.
        run_folder.claimed(place, record, overwrite, name_folder) if place else nullcontext() as folder,
    ):
        advice = _advice(folder, given, setup.scene) if folder else Advice(given or ())
        if folder and (given is not None or advice != Advice()) and is_finished(folder):
            logger.info("The run is finished, so nothing is trained again.")
            findings, seconds = _recall(setup, folder), fitting_seconds(stored_metrics(folder))
        else:
            findings = _find(setup, folder, seconds)
        return conclude(findings, advice, folder, record, seconds)


def _find(setup: Setup | Reuse, folder: Path | None, seconds: dict[str, float]) -> Findings:
    fitted = fit(setup, folder, seconds)
    with timed(seconds, "score"):
        scored = score(fitted, folder)
    with timed(seconds, "filter"):
        refined = refine(scored, folder)
    findings = threshold(refined)
    if folder and jax.process_index() == 0:
        with timed(seconds, "write"):
            write_training(folder, findings)
    return findings


def _recall(setup: Setup | Reuse, folder: Path) -> Findings:
    if isinstance(setup, Reuse):
        return restore(folder, setup.scene, setup.detector)
    detector = load_model(folder, setup.config)
    alike = detector.config.align == setup.config.align  # A run of an earlier hcdjax was not aligned.
    return restore(folder, setup.scene if alike else align(setup.scene.as_read, detector.config), detector)


def _advice(folder: Path, given: tuple[Hint, ...] | None, scene: Scene) -> Advice:
    """The hints that are given, or else those that the run already has."""
    advice = load_advice(folder, scene.grid)
    if given is None:
        check_data(advice.hints, scene)
        if advice != Advice():
            logger.info("Following %s. Move it away for the unaided map.", folder / FILE)
        return advice
    advice = advice._replace(hints=given) if given else Advice()
    devices.anywhere(True)  # Every process has read the file before the first replaces it.
    if jax.process_index() == 0:
        replace_advice(folder, advice, scene.grid)
    return advice
