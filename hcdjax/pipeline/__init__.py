"""One run. Each stage is a module here, and takes the result of the one before."""

import os
from contextlib import nullcontext

import jax
from ml_collections import ConfigDict

from hcdjax.data.scene import Scene
from hcdjax.outputs import run_folder
from hcdjax.outputs.detector import Detector
from hcdjax.outputs.writing import write_results
from hcdjax.pipeline.evaluate import evaluate
from hcdjax.pipeline.fit import fit
from hcdjax.pipeline.prepare import prepare
from hcdjax.pipeline.refine import refine
from hcdjax.pipeline.result import Result
from hcdjax.pipeline.score import score
from hcdjax.pipeline.threshold import threshold
from hcdjax.runtime import devices
from hcdjax.runtime.progress import timed


def run(
    scene: Scene,
    config: ConfigDict | Detector | None = None,
    workdir: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    name_folder: bool = False,
) -> Result:
    """Fits the config's method to the scene, or takes a trained model in its place, and maps the changes.

    With a `workdir`, the results and checkpoints go there, and the same run is resumed. With
    `name_folder`, they go in a folder within it that is named after the run.
    """
    place = None if workdir is None else run_folder.writable(workdir)
    devices.use_compilation_cache()
    seconds: dict[str, float] = {}
    with timed(seconds, "read"):
        setup = prepare(scene, config)
        claim = run_folder.claimed(place, setup.record(), overwrite, name_folder) if place else nullcontext()
    with claim as folder:
        fitted = fit(setup, folder, seconds)
        with timed(seconds, "score"):
            scored = score(fitted, folder)
        with timed(seconds, "filter"):
            refined = refine(scored, folder)
        findings = threshold(refined)
        metrics = evaluate(findings)
        metrics["seconds"] = seconds
        if folder and jax.process_index() == 0:
            write_results(folder, findings, metrics)
    return Result(metrics, findings.losses, metrics["warnings"], findings.detector, folder, findings)
