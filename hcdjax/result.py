"""What `detect` and `run` hand back."""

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

from hcdjax.corrections.applying import Corrected
from hcdjax.corrections.checks import Checked, Checks, check_request, read_checks
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.concluding import conclude, fitting_seconds
from hcdjax.corrections.estimates import sample_of
from hcdjax.corrections.hints import Hints, check_data, read_hints, without_conflicts
from hcdjax.corrections.store import CorrectionsFile
from hcdjax.pipeline.refine import unfiltered_score
from hcdjax.runs.detection import Detection, History
from hcdjax.runs.folder import claimed
from hcdjax.runs.model import Detector
from hcdjax.runs.record import RunRecord
from hcdjax.runtime.compiling import compilation_cache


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
    _found: Corrected | Callable[[], Corrected] = field(repr=False)
    _record: RunRecord | None = field(repr=False)

    @cached_property
    def _current(self) -> Corrected:
        return self._found() if callable(self._found) else self._found

    @property
    def _detection(self) -> Detection:
        return self._current.detection

    @cached_property
    def change_map(self) -> np.ndarray:
        """uint8 [H, W]: 0 unchanged, 1 changed, 255 no data."""
        return self._current.maps.change_map(self._detection.scene.grid.window)

    @cached_property
    def score(self) -> np.ndarray:
        """float32 [H, W] in [0, 1], NaN for no data."""
        return np.array(self._current.maps.scores)

    @cached_property
    def unfiltered_score(self) -> np.ndarray:
        """Like `score`, but before any blur, CRF or correction. It is computed when it is first read."""
        with compilation_cache():
            return unfiltered_score(self._detection)

    @cached_property
    def change_kind(self) -> np.ndarray:
        """uint8 [H, W]: 0 none, the kinds from 1 by area, 255 no data. All that are offered, whatever is chosen."""
        return self._current.maps.change_kind(self._detection.scene.grid.window)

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
        corrections = self._current.corrections.with_changes(kinds=kinds)
        self._detection.check_offered(corrections.kinds)
        return self._corrected(corrections)

    def with_hints(self, hints: Hints) -> "Result":
        """The result with these hints as well, without fitting again. The files in `workdir` follow.

        Args:
            hints: `(row, column, changed)` for each, or a file of points or polygons with a `changed` field.
                An empty list gives the unaided result.
        """
        scene, corrections = self._detection.scene, self._current.corrections
        added = read_hints(hints, scene.grid)
        check_data(added, scene)
        return self._corrected(
            corrections.with_changes(hints=without_conflicts(corrections.hints + added)) if added else Corrections()
        )

    def places_to_check(self, count: int = 100, seed: int = 0) -> np.ndarray:
        """Rows and columns [count, 2] of a stratified random sample, for `with_checks`.

        A larger count with the same seed begins with the same places. A `workdir` gets them as `checks.geojson`.
        """
        check_request(count, seed)
        survey = self._current.survey
        with self._writing() as writes:
            sample, stored = sample_of(self._current, seed), survey.load()
            places = survey.issue_places(sample, count, writes)
            if writes:
                survey.store(stored if stored and stored.sample is sample else Checks(sample, {}), count)
        return np.array(places)

    def with_checks(self, checks: Checked) -> "Result":
        """The result with these answers as well, and so with `metrics["checked"]`. The map stays as it is.

        Args:
            checks: `(row, column, changed)` at places from `places_to_check`, with None for "cannot tell", or
                a file of those points with a `changed` field.
        """
        current, grid = self._current, self._detection.scene.grid
        answered = current.survey.matched(given := read_checks(checks, grid), current.checks)
        with self._writing() as writes:
            if writes and answered:
                current.survey.store(answered, given=given)
            if writes and self.workdir:
                CorrectionsFile(self.workdir, grid).store(current.corrections)
            return self._concluded(replace(current, checks=answered), current.corrections)

    def _corrected(self, corrections: Corrections) -> "Result":
        current, grid = self._current, self._detection.scene.grid
        with self._writing() as writes:
            if writes and self.workdir:
                CorrectionsFile(self.workdir, grid).store(corrections)
            stored = current.survey.load()  # The folder may have gained answers since.
            checks = stored if stored and stored.answers else current.checks
            return self._concluded(replace(current, checks=checks), corrections)

    def _concluded(self, current: Corrected, corrections: Corrections) -> "Result":
        current, metrics = conclude(current, corrections, self.workdir, fitting_seconds(self.metrics))
        return replace(self, metrics=metrics, warnings=metrics["warnings"], _found=current)

    @contextmanager
    def _writing(self) -> Iterator[bool]:
        """Holds the folder, and yields whether this process is to write to it."""
        folder = self.workdir
        with claimed(folder, self._record, overwrite=False) if folder and self._record else nullcontext():
            yield folder is not None and jax.process_index() == 0
