"""The last stage, which corrections repeat, and the `Result` that it hands back."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hcdjax.hints import Corrections, agreeing, check_data
from hcdjax.hints.checks import Checked, Checks, check_request, read_checks
from hcdjax.hints.files import Hints, read_hints
from hcdjax.hints.store import CorrectionsFile
from hcdjax.outputs import write_maps
from hcdjax.pipeline.check import sample_of
from hcdjax.pipeline.correct import correct
from hcdjax.pipeline.evaluate import evaluate
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import claimed
from hcdjax.runs.model import Detector
from hcdjax.runs.record import RunRecord
from hcdjax.runtime.forks import refuse_fork
from hcdjax.runtime.progress import timed
from hcdjax.training.loop import History


@dataclass(frozen=True)
class Result:
    """What a run found.

    Attributes:
        metrics: What `metrics.json` holds.
        losses: Each loss term's value at each step, by stage and term.
        warnings: Reasons to doubt the map, as sentences.
        model: Pass it as `model=` to map another pair from the same sensors. It holds no hints.
        workdir: Where the files were written, if anywhere.
    """

    metrics: dict[str, Any]
    losses: History = field(repr=False)
    warnings: list[str]
    model: Detector = field(repr=False)
    workdir: Path | None
    _found: Detection | Callable[[], Detection] = field(repr=False)
    _record: RunRecord | None = field(repr=False)

    @cached_property
    def _detection(self) -> Detection:
        return self._found() if callable(self._found) else self._found

    @cached_property
    def change_map(self) -> np.ndarray:
        """uint8 [H, W]: 0 unchanged, 1 changed, 255 no data."""
        return self._detection.maps.change_map(self._detection.scene.grid.window)

    @cached_property
    def score(self) -> np.ndarray:
        """float32 [H, W] in [0, 1], NaN for no data."""
        return np.array(self._detection.maps.scores)

    @cached_property
    def change_kind(self) -> np.ndarray:
        """uint8 [H, W]: 0 none, the kinds from 1 by area, 255 no data. All that are offered, whatever is chosen."""
        return self._detection.maps.change_kind(self._detection.scene.grid.window)

    @property
    def crs(self) -> CRS | None:
        """Of the maps. None without georeferencing."""
        return self._detection.scene.grid.crs

    @property
    def transform(self) -> Affine | None:
        """From a column and row of the maps to x and y in `crs`. None without georeferencing."""
        return self._detection.scene.grid.transform

    def with_kinds(self, kinds: Iterable[int] | None) -> "Result":
        """The result whose map holds just these kinds, without fitting again. The files in `workdir` follow.

        Args:
            kinds: Numbers from `metrics["kinds"]`. None gives the clear ones again. Hints still apply.
        """
        corrections = self._detection.corrections.but(kinds=kinds)
        self._detection.check_offered(corrections.kinds)
        return self._corrected(corrections)

    def with_hints(self, hints: Hints) -> "Result":
        """The result with these hints as well, without fitting again. The files in `workdir` follow.

        Args:
            hints: `(row, column, changed)` for each, or a file of points or polygons with a `changed` field.
                An empty list gives the unaided result.
        """
        scene, corrections = self._detection.scene, self._detection.corrections
        added = read_hints(hints, scene.grid)
        check_data(added, scene)
        return self._corrected(corrections.but(hints=agreeing(corrections.hints + added)) if added else Corrections())

    def places_to_check(self, count: int = 100, seed: int = 0) -> np.ndarray:
        """Rows and columns [count, 2] of a stratified random sample, for `with_checks`.

        A larger count with the same seed begins with the same places. A `workdir` gets them as `checks.geojson`.
        """
        check_request(count, seed)
        survey = self._detection.survey
        with self._writing() as writes:
            sample, stored = sample_of(self._detection, seed), survey.load()
            places = survey.hand_out(sample, count, writes)
            if writes:
                survey.store(stored if stored and stored.sample is sample else Checks(sample, {}), count)
        return np.array(places)

    def with_checks(self, checks: Checked) -> "Result":
        """The result with these answers as well, and so with `metrics["checked"]`. The map stays as it is.

        Args:
            checks: `(row, column, changed)` at places from `places_to_check`, with None for "cannot tell", or
                a file of those points with a `changed` field.
        """
        detection = self._detection
        answered = detection.survey.matched(read_checks(checks, detection.scene.grid), detection.checks)
        with self._writing() as writes:
            if writes and answered:
                detection.survey.store(answered)
            if writes and self.workdir:
                CorrectionsFile(self.workdir, detection.scene.grid).store(detection.corrections)
            return self._concluded(replace(detection, checks=answered), detection.corrections)

    def _corrected(self, corrections: Corrections) -> "Result":
        detection = self._detection
        with self._writing() as writes:
            if writes and self.workdir:
                CorrectionsFile(self.workdir, detection.scene.grid).store(corrections)
            stored = detection.survey.load()  # The folder may have gained answers since.
            checks = stored if stored and stored.answers else detection.checks
            return self._concluded(replace(detection, checks=checks), corrections)

    def _concluded(self, detection: Detection, corrections: Corrections) -> "Result":
        return conclude(detection, corrections, self.workdir, self._record, fitting_seconds(self.metrics))

    @contextmanager
    def _writing(self) -> Iterator[bool]:
        """Holds the folder, and says whether this process is to write to it."""
        folder = self.workdir
        with claimed(folder, self._record, overwrite=False) if folder and self._record else nullcontext():
            yield folder is not None and jax.process_index() == 0


def conclude(
    detection: Detection,
    corrections: Corrections,
    folder: Path | None,
    record: RunRecord | None,
    seconds: dict[str, float],
    tell: Callable[[float], None] = lambda share: None,
) -> Result:
    """Follows the corrections, evaluates, and writes to a folder that is claimed. `tell` hears what share is done."""
    refuse_fork()
    with timed(seconds, "hints") if corrections.hints else nullcontext():
        detection = correct(detection, corrections, folder, lambda share: tell(share / 2))
    metrics = evaluate(detection)
    metrics["seconds"] = seconds
    if folder and jax.process_index() == 0:
        write_maps(folder, detection, metrics, lambda share: tell((1 + share) / 2))
    return Result(metrics, detection.losses, metrics["warnings"], detection.detector, folder, detection, record)


def fitting_seconds(metrics: dict[str, Any]) -> dict[str, float]:
    """Of the stages that `conclude` does not repeat."""
    return {stage: time for stage, time in metrics.get("seconds", {}).items() if stage not in ("hints", "write")}
