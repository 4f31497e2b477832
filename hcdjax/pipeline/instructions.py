"""Reads what the user says of the map before any long work, and keeps it in the run's folder."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax

from hcdjax.data.raster import Grid
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.hints import Corrections, check_data
from hcdjax.hints.checks import CHECKS_FILE, SAMPLES_FOLDER, Checked, read_checks
from hcdjax.hints.files import Hints, read_hints
from hcdjax.hints.store import HINTS_FILE, CorrectionsFile, set_aside
from hcdjax.outputs.zones import read_zones, store_zones
from hcdjax.runs.detection import Detection
from hcdjax.runtime import devices

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Instructions:
    corrections: dict[str, Any]  # The fields of `Corrections` that are given.
    answers: list[Any]  # Of checks.
    zones: Any
    sources: dict[str, Any]  # What was given in place of each file of the folder, if anything.

    @classmethod
    def read(
        cls,
        grid: Grid,
        hints: Hints | None,
        kinds: Iterable[int] | None,
        min_area: float | None,
        checks: Checked | None,
        zones: str | os.PathLike[str] | None,
    ) -> "Instructions":
        said = {"hints": None if hints is None else read_hints(hints, grid), "kinds": kinds, "min_area": min_area}
        said = {name: value for name, value in said.items() if value is not None}
        return cls(
            {name: value for name, value in Corrections().but(**said)._asdict().items() if name in said},
            [] if checks is None else read_checks(checks, grid),
            None if zones is None else read_zones(zones, grid),
            {HINTS_FILE: hints, CHECKS_FILE: checks},
        )

    @property
    def any(self) -> bool:
        return bool(self.corrections or self.zones or self.sources[CHECKS_FILE] is not None)

    def taken_into(self, folder: Path, scene: Scene, afresh: bool) -> Corrections:
        """What is given, and for the rest what the run already has. An empty file of hints drops all of that."""
        if self.answers and not any(folder.glob(f"{SAMPLES_FOLDER}/*")):
            raise InputError(f"No places were drawn in {folder}. Give the command that had --check=N, with --checks.")
        for name, source in self.sources.items():
            if afresh and jax.process_index() == 0 and not _is_file(source, folder / name):
                set_aside(folder / name)
        devices.anywhere(True)  # The first process has set aside what is replaced.
        file, given = CorrectionsFile(folder, scene.grid), self.corrections
        stored = file.load()
        corrections = (Corrections() if afresh or given.get("hints") == () else stored).but(**given)
        check_data(() if "hints" in given else corrections.hints, scene)
        if corrections != Corrections().but(**given):
            logger.info("Following %s. Move it away for the unaided map.", file.path)
        devices.anywhere(True)  # Every process has read the file before the first replaces it.
        if jax.process_index() == 0:  # The kinds wait until it is known that the map has them.
            file.store(corrections.but(kinds=None if afresh else stored.kinds))
        return corrections

    def applied_to(self, detection: Detection) -> Detection:
        """With the checks. Refuses kinds that it does not offer, and places that were not drawn."""
        detection.check_offered(self.corrections.get("kinds"))
        return replace(detection, checks=detection.survey.matched(self.answers, detection.survey.load()))

    def store(self, folder: Path, detection: Detection, corrections: Corrections) -> None:
        devices.anywhere(True)  # Every process has read the files before the first replaces them.
        if jax.process_index() == 0:
            CorrectionsFile(folder, detection.scene.grid).store(corrections)
            if self.answers and detection.checks:
                detection.survey.store(detection.checks)
            if self.zones:
                store_zones(folder, self.zones)


def _is_file(source: Any, path: Path) -> bool:
    return isinstance(source, str | os.PathLike) and path.exists() and path.samefile(os.path.expanduser(source))
