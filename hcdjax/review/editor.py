"""What the page edits: the corrections, their history, and saving."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Lock, Thread
from typing import Any

import numpy as np
import shapely

from hcdjax.errors import InputError
from hcdjax.hints import Corrections, Hint, agreeing, check_data
from hcdjax.hints.files import read_hints
from hcdjax.hints.following import HintedScore
from hcdjax.hints.store import HINTS_FILE, CorrectionsFile
from hcdjax.outputs.report import viewer
from hcdjax.pipeline.conclude import conclude, fitting_seconds
from hcdjax.pipeline.evaluate import doubts
from hcdjax.review.tiles import Tile, Tiles
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import stored_metrics
from hcdjax.runs.inputs import stamps
from hcdjax.runs.record import RunRecord

SUGGESTIONS = 3
logger = logging.getLogger(__name__)


class Editor:
    """Every edit is on disk before it shows. The run's other files follow on `save`."""

    def __init__(self, folder: Path, record: RunRecord, detection: Detection) -> None:
        self.folder, self.detection, self._record = folder, detection, record
        self._busy, self._stamps, self._metrics = Lock(), stamps(detection.scene), stored_metrics(folder)
        self._file = CorrectionsFile(folder, detection.scene.grid)
        self._corrections = self._file.load()
        check_data(self._corrections.hints, detection.scene)
        self._saved = self._corrections if self._files_follow_corrections() else None
        self._history = [self._corrections.hints[:count] for count in range(len(self._corrections.hints))]
        self._version = 0  # Of the hints, by which the page knows its tiles to be stale.
        self._progress: float | None = None  # Of a save that is under way.
        self._failure: str | None = None

        self._features = detection.hint_features
        self._hinted = HintedScore(self._features, self._corrections.hints, detection.turned(self._corrections.kinds))
        self.tiles = Tiles(detection, self._busy)
        self.stops = viewer.thresholds(self._features.threshold, self.threshold)

    @property
    def threshold(self) -> float:
        return self._features.threshold if self._corrections.threshold is None else self._corrections.threshold

    def state(self) -> dict[str, Any]:
        return {
            "version": self._version,
            "hints": [
                {"key": _key(hint), "changed": hint.changed, **shapely.geometry.mapping(hint.place)}
                for hint in self._corrections.hints
            ],
            "level": self.stops.index(self.threshold),
            "centres": len(self._hinted.lesson.centres),
            "undoable": bool(self._history),
            "saved": self._corrections == self._saved,
            "progress": self._progress,
            "warnings": [*filter(None, [self._failure, self._altered_input()]), *doubts(self.detection)],
        }

    def levels(self, tile: Tile, grain: int = 1) -> np.ndarray:
        """uint8 [h, w]. A draft is quicker: it repeats one level over each square of `grain` pixels."""
        score = self._hinted.score(tile.features[::grain, ::grain], tile.window, tile.step * grain)
        height, width = tile.features.shape[:2]
        return viewer.levels(score, self.stops).repeat(grain, axis=0).repeat(grain, axis=1)[:height, :width]

    def suggestions(self) -> list[list[int]]:
        tile = self.tiles.overview
        return self._hinted.suggestions(tile.features, tile.window, tile.step, SUGGESTIONS)

    def mark(self, row: int, column: int, changed: bool) -> None:
        """In place of any hint on that very pixel."""
        (hint,) = read_hints([(row, column, changed)], self.detection.scene.grid)
        hint = Hint(hint.place, hint.changed, f"The hint at row {row}, column {column}")
        with self._editing():
            check_data([hint], self.detection.scene)
            self._edit(agreeing([*(other for other in self._corrections.hints if other.place != hint.place), hint]))

    def remove(self, key: str) -> None:
        with self._editing():
            self._edit(tuple(hint for hint in self._corrections.hints if _key(hint) != key))

    def undo(self) -> None:
        with self._editing():
            if self._history:
                self._follow(self._corrections._replace(hints=self._history[-1]))
                self._history.pop()

    def cut_at(self, threshold: float) -> None:
        if threshold not in self.stops:
            raise InputError(f"{threshold!r} is not one of the slider's thresholds. Load the page again.")
        with self._editing():
            self._follow(
                self._corrections._replace(threshold=None if threshold == self._features.threshold else threshold)
            )

    def save(self) -> None:
        """In a thread of its own, so that it outlives the tab."""
        with self._editing():
            if altered := self._altered_input():
                raise InputError(altered)
            self._progress, self._failure = 0.0, None
            Thread(target=self._write, daemon=True).start()

    def close(self) -> None:
        if self._progress is not None:
            logger.info("Finishing the save.")
        self._busy.acquire()  # For good: no edit may start that the end of the process would cut short.
        if self._corrections != self._saved:
            logger.info(
                "The hints are in %s, but not yet in the maps. Review again, and save.", self.folder / HINTS_FILE
            )

    @contextmanager
    def _editing(self) -> Iterator[None]:
        if self._progress is not None:
            raise InputError("The map is being saved. Try again when that is done.")
        with self._busy:
            if (stored := self._file.load()) != self._corrections:  # It was edited elsewhere, as in QGIS.
                check_data(stored.hints, self.detection.scene)
                self._follow(stored)
                self._history.clear()
            yield

    def _edit(self, hints: tuple[Hint, ...]) -> None:
        if hints != (earlier := self._corrections.hints):
            self._follow(self._corrections._replace(hints=hints))
            self._history.append(earlier)

    def _follow(self, corrections: Corrections) -> None:
        hinted = HintedScore(self._features, corrections.hints, self.detection.turned(corrections.kinds))
        self._file.store(corrections, keep_lost=False)
        self._version += corrections.hints != self._corrections.hints
        self._corrections, self._hinted = corrections, hinted

    def _write(self) -> None:
        def tell(share: float) -> None:
            self._progress = share

        with self._busy:
            try:
                self._saved = None
                conclude(
                    self.detection, self._corrections, self.folder, self._record, fitting_seconds(self._metrics), tell
                )
                self._saved = self._corrections
                logger.info("Saved with %d hints in %s.", len(self._corrections.hints), self.folder)
            except (OSError, MemoryError, InputError) as error:
                self._failure = f"The map is not saved: {error}. The hints are kept; mend that, and save again."
            finally:
                self._progress = None

    def _files_follow_corrections(self) -> bool:
        if self._corrections == Corrections():
            return "unaided" not in self._metrics
        written, edited = ((self.folder / name).stat().st_mtime_ns for name in ("metrics.json", HINTS_FILE))
        return "unaided" in self._metrics and written >= edited

    def _altered_input(self) -> str | None:
        altered = [file for file, stamp in stamps(self.detection.scene).items() if stamp != self._stamps[file]]
        remedy = "The hints are kept. Stop the command, and start it again."
        return f"{altered[0]} has moved or changed since this page was opened. {remedy}" if altered else None


def _key(hint: Hint) -> str:
    return hashlib.sha256(hint.place.wkb).hexdigest()[:16]
