"""The one-call interface."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from ml_collections import ConfigDict

from hcdjax.config import DEFAULT_METHOD, changed, load_config
from hcdjax.data.reading import open_scene
from hcdjax.data.reading.sources import Source
from hcdjax.errors import InputError
from hcdjax.hints.checks import Checked
from hcdjax.hints.files import Hints
from hcdjax.pipeline import run
from hcdjax.pipeline.conclude import Result
from hcdjax.runs.model import Detector, load_model
from hcdjax.runtime.files import writable
from hcdjax.runtime.forks import refuse_fork


def detect(
    before: Source,
    after: Source,
    method: str | ConfigDict | None = None,
    seed: int | None = None,
    *,
    truth: Source | None = None,
    settings: Mapping[str, Any] | None = None,
    model: Detector | str | os.PathLike[str] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    hints: Hints | None = None,
    kinds: Iterable[int] | None = None,
    min_area: float | None = None,
    checks: Checked | None = None,
    zones: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Result:
    """Maps what changed between two images: arrays [H, W] or [H, W, C] with NaN for no data, xarrays, or paths.

    Args:
        method: A config, or a name or file for `load_config`, such as "xnet" or "cae:paper".
        seed: By default the config's, which is 0.
        truth: Adds accuracy figures to the result, and changes nothing else.
        settings: Config fields to change, by dotted name.
        model: A trained model, or the folder of its run, to apply without training.
        workdir: Where to write the run's files. Without it, none are written.
        overwrite: Replace a different run in `workdir`.
        hints: Places that did or did not change, as for `Result.with_hints`.
        kinds: The kinds of change that the map holds, as for `Result.with_kinds`.
        min_area: Drops smaller regions. In m² or, without georeferencing, in pixels.
        checks: Answers at the places that were drawn in `workdir`, as for `Result.with_checks`.
        zones: A file of polygons, whose areas go to `zones.csv` in `workdir`.
        reading: The keywords of `open_scene`, such as `mask`, `area`, `before_bands` and `nodata`.
    """
    refuse_fork()
    settings = {**(settings or {}), **({} if seed is None else {"seed": seed})}
    if model is not None and (settings or method is not None):
        raise InputError("A trained model brings its own method, seed and settings. Leave those out.")
    if model is not None:
        plan = model if isinstance(model, Detector) else load_model(model)
    elif isinstance(method, ConfigDict):
        plan = changed(method, settings)
    else:
        plan = load_config(method or DEFAULT_METHOD, settings)
    if workdir is not None:
        writable(workdir)
    if not isinstance(plan, Detector):
        plan = changed(plan, {"download": reading.setdefault("download", plan.download)})
    scene = open_scene(before, after, truth, **reading)
    said: Any = {"hints": hints, "kinds": kinds, "min_area": min_area, "checks": checks, "zones": zones}
    return run(scene, plan, workdir, overwrite=overwrite, **said)
