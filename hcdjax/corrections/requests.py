"""Reads what a command adds to its map before any long work, and merges it with what the run's folder holds."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax

from hcdjax.corrections.applying import Corrected
from hcdjax.corrections.checks import SAMPLES_FOLDER, Check, Checked, read_checks
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.hints import Hints, check_data, read_hints
from hcdjax.corrections.history import LOG
from hcdjax.corrections.store import CorrectionsFile, set_aside
from hcdjax.data.raster import Grid
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.outputs.zones import Zone, read_zones
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import CHECKS_FILE, HINTS_FILE, is_finished
from hcdjax.tiling import devices

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Requests:
    """The corrections, checks and zones of one command, read and checked."""

    corrections: dict[str, Any]  # The fields of `Corrections` that are given.
    answers: list[Check]
    zones: list[Zone]
    sources: dict[str, Any]  # What was given in place of each file of the folder, if anything.

    @classmethod
    def read(
        cls,
        grid: Grid,
        hints: Hints | None = None,
        kinds: Iterable[int] | None = None,
        min_area: float | None = None,
        checks: Checked | None = None,
        zones: str | os.PathLike[str] | None = None,
    ) -> "Requests":
        given = {"hints": None if hints is None else read_hints(hints, grid), "kinds": kinds, "min_area": min_area}
        given = {name: value for name, value in given.items() if value is not None}
        return cls(
            {name: value for name, value in Corrections().with_changes(**given)._asdict().items() if name in given},
            [] if checks is None else read_checks(checks, grid),
            [] if zones is None else read_zones(zones, grid),
            {HINTS_FILE: hints, CHECKS_FILE: checks},
        )

    def __bool__(self) -> bool:
        return bool(self.corrections or self.zones or self.sources[CHECKS_FILE] is not None)

    def merge_into(self, folder: Path, scene: Scene, overwrite: bool) -> Corrections:
        """The requested corrections, and the folder's own for the rest, unless the hints are empty."""
        if self.answers and not any(folder.glob(f"{SAMPLES_FOLDER}/*")):
            raise InputError(f"No places were drawn in {folder}. Give the command that had --check=N, with --checks.")
        for name, source in self.sources.items():
            if overwrite and jax.process_index() == 0 and not _is_file(source, folder / name):
                set_aside(folder / name)
        devices.barrier()  # The first process has set aside what is replaced.
        file, given = CorrectionsFile(folder, scene.grid), self.corrections
        stored = file.load()
        corrections = (Corrections() if overwrite or given.get("hints") == () else stored).with_changes(**given)
        check_data(() if "hints" in given else corrections.hints, scene)
        if corrections != Corrections().with_changes(**given):
            logger.info("Following %s. Move it away for the unaided map.", file.path)
        devices.barrier()  # Every process has read the file before the first replaces it.
        # They are to outlast a fit that is stopped. The kinds wait until it is known that the map has them.
        if jax.process_index() == 0 and not is_finished(folder):
            file.store(corrections.with_changes(kinds=None if overwrite else stored.kinds))
            if overwrite:  # Or Undo would bring back the settings of the run that is replaced.
                (folder / LOG).unlink(missing_ok=True)
        return corrections

    def with_checks(self, detection: Detection, folder: Path | None) -> Corrected:
        """The detection with all its answers. Refuses kinds that it does not offer, and places that were not drawn."""
        detection.check_offered(self.corrections.get("kinds"))
        current = Corrected.of(detection, folder)
        checks = current.survey.matched(self.answers, current.survey.load())
        return replace(current, checks=checks, zones=self.zones)

    def save(self, folder: Path, current: Corrected, corrections: Corrections) -> None:
        devices.barrier()  # Every process has read the files before the first replaces them.
        if jax.process_index() == 0:
            CorrectionsFile(folder, current.detection.scene.grid).store(corrections)
            if self.answers and current.checks:
                current.survey.store(current.checks, given=self.answers)


def _is_file(source: Any, path: Path) -> bool:
    return isinstance(source, str | os.PathLike) and path.exists() and path.samefile(os.path.expanduser(source))
