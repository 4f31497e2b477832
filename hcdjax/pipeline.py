"""One run: prepare, fit, score, filter, threshold, write."""

import logging
import os
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from hcdjax import devices, run_folder
from hcdjax.config import changed, load_config
from hcdjax.data.scene import Scene
from hcdjax.data.window import Overview, Window
from hcdjax.detector import Detector, method_name, recorded
from hcdjax.evaluation import evaluate
from hcdjax.fitting import Setup, fit, set_up
from hcdjax.mapping import VIEW_PIXELS, Maps, map_scene
from hcdjax.progress import timed
from hcdjax.report.writing import write_results
from hcdjax.training.checkpoints import Checkpoints, checksum
from hcdjax.training.loop import History

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Result:
    """What a run found.

    Attributes:
        metrics: What `metrics.json` holds.
        losses: Each loss term's value at each step, by stage and term.
        warnings: Reasons to doubt the map, as sentences.
        model: Pass it as `model=` to map another pair from the same sensors.
        workdir: Where the files were written, if anywhere.
    """

    metrics: dict[str, Any]
    losses: History = field(repr=False)
    warnings: list[str]
    model: Detector = field(repr=False)
    workdir: Path | None
    _maps: Maps = field(repr=False)

    @cached_property
    def change_map(self) -> np.ndarray:
        """uint8 [H, W]: 0 unchanged, 1 changed, 255 no data."""
        return self._maps.change_map(Window(0, 0, *self._maps.scores.shape))

    @cached_property
    def score(self) -> np.ndarray:
        """float32 [H, W] in [0, 1], NaN for no data."""
        return np.array(self._maps.scores)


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
    folder = None if workdir is None else Path(workdir).expanduser()
    if folder:
        run_folder.check_writable(folder)
    devices.use_compilation_cache()
    seconds: dict[str, float] = {}
    with ExitStack() as stack:
        with timed(seconds, "read"):
            plan = _plan(scene, config)
            if folder:
                applied = checksum(plan.to_tree()).tobytes().hex() if isinstance(plan, Detector) else None
                record = run_folder.describe(scene, recorded(plan.config), plan.method, applied)
                folder = run_folder.default_folder(folder, record) if name_folder else folder
                stack.enter_context(run_folder.claimed(folder, record, overwrite))
        checkpoints = Checkpoints(folder / "checkpoints", plan.config.checkpoint_seconds) if folder else None
        detector, losses = fit(plan, checkpoints, seconds) if isinstance(plan, Setup) else (plan, {})
        detector, maps = map_scene(detector, scene, seconds, scratch=folder)
        maps = replace(maps, views=maps.views | _prior_view(plan, scene))

        warnings = [warning for raster in scene.rasters.values() for warning in raster.warnings]
        warnings += detector.method.doubts(detector.model)
        for warning in warnings:
            logger.warning("%s", warning)
        metrics: dict[str, Any] = {**evaluate(maps, scene), "warnings": warnings, "seconds": seconds}
        if folder and jax.process_index() == 0:
            write_results(folder, scene, detector, maps, losses, metrics)
    return Result(metrics, losses, warnings, detector, folder, maps)


def _plan(scene: Scene, config: ConfigDict | Detector | None) -> Setup | Detector:
    logger.info("Scene: %s; %s. %s", scene.name, scene.grid, scene.description)
    if isinstance(config, Detector):
        config.check(scene)
        logger.info("Applying a trained %s model to %s pixels.", method_name(config.config), f"{scene.extent.pixels:,}")
        return config
    checked = load_config() if config is None else changed(config, {})
    logger.info("Method: %s, on the %s schedule, seed %d.", method_name(checked), checked.schedule, checked.seed)
    return set_up(scene, checked)


def _prior_view(plan: Setup | Detector, scene: Scene) -> dict[str, np.ndarray]:
    """The prior is a picture of the scene only where that was learnt from whole."""
    if isinstance(plan, Detector) or "prior" not in plan.data or plan.data["prior"].shape != scene.extent.shape:
        return {}
    view = Overview(scene.grid.window.shape, VIEW_PIXELS)
    view.add(scene.extent, np.where(plan.data["valid"], plan.data["prior"], np.nan)[..., None])
    return {"affinity prior": view.values}
