"""What the page edits: the corrections, their history, and saving."""

import hashlib
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from threading import Lock, RLock, Thread
from typing import Any, Literal

import numpy as np
import shapely

from hcdjax.corrections.applying import Corrected, CorrectedScore
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.concluding import conclude, fitting_seconds, is_written
from hcdjax.corrections.hints import Hint, check_data, read_hints, with_newer
from hcdjax.corrections.propagation import HintedScore
from hcdjax.corrections.store import CorrectionsFile
from hcdjax.errors import InputError
from hcdjax.outputs.report import viewer
from hcdjax.review.checking import Checking
from hcdjax.review.tiles import Tile, Tiles
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import stored_metrics
from hcdjax.runs.inputs import stamps

SUGGESTIONS = 3
logger = logging.getLogger(__name__)


class Editor:
    """Every edit is on disk before it shows, and one history undoes them all. The other files follow on `save`."""

    def __init__(self, folder: Path, detection: Detection) -> None:
        self.folder, self.detection = folder, detection
        self._unaided = self._written = Corrected.of(detection, folder)  # The second is as the last save left it.
        self._stamps, self._metrics = stamps(detection.scene), stored_metrics(folder)
        self._edit_lock, self._reading = RLock(), Lock()  # To edit, and to read the images.
        self._file, self._features = CorrectionsFile(folder, detection.scene.grid), self._unaided.hint_features
        self._corrections, self._score = Corrections(), CorrectedScore(self._unaided, Corrections())
        self._version = 0  # Of the score, by which the page knows its tiles to be stale.
        self._progress: float | None = None  # Of a save that is under way.
        self._failure: str | None = None
        self._follow_file()
        self.stops = viewer.thresholds(self._features.threshold, self.threshold)
        self.checking = Checking(self._written, self._overview)
        self.tiles = Tiles(detection, self._features, self._reading)

    @property
    def threshold(self) -> float:
        return self._features.threshold if self._corrections.threshold is None else self._corrections.threshold

    def state(self) -> dict[str, Any]:
        fault, saved, undoable, redoable = None, False, False, False
        if (progress := self._progress) is None:
            try:
                with self._edit_lock:
                    self._follow_file()
                    saved = is_written(self.folder, self._corrections, self._unaided.survey.load())
                    undoable, redoable = map(bool, self._file.history.steps())
            except (InputError, OSError) as error:
                fault = str(error)
        corrections = self._corrections
        return {
            "version": self._version,
            "hints": [
                {"key": _key(hint), "changed": hint.changed, **shapely.geometry.mapping(hint.place)}
                for hint in corrections.hints
            ],
            "level": int(np.abs(np.subtract(self.stops, self.threshold)).argmin()),
            "kinds": self.detection.kinds_in_map(corrections.kinds),
            "min_area": corrections.min_area,
            "centres": len(self._score.hinted.posterior.centres) if self._score.hinted else 0,
            "undoable": undoable,
            "redoable": redoable,
            "saved": saved,
            "progress": progress,
            "failure": self._failure,
            "prepared": self.tiles.prepared,
            "warnings": [*filter(None, [fault, self._failure, self._altered_input()]), *self._warnings()],
        }

    def levels(self, tile: Tile, grain: int = 1) -> np.ndarray:
        """uint8 [h, w]. A draft is quicker: it repeats one level over each square of `grain` pixels."""
        height, width = (-(-length // tile.step) for length in tile.window.shape)
        levels = viewer.levels(self._scores(tile, grain), self.stops)
        return levels.repeat(grain, axis=0).repeat(grain, axis=1)[:height, :width]

    def suggestions(self) -> list[list[int]]:
        features = self.tiles.features(self.tiles.overview)
        hinted = self._score.hinted or HintedScore(self._features, (), self._score.moved)
        return hinted.suggestions(features, *self.tiles.overview, SUGGESTIONS)

    def mark(self, row: int, column: int, changed: bool) -> None:
        (hint,) = read_hints([(row, column, changed)], self.detection.scene.grid)
        self._add(Hint.at(hint.place, hint.changed))

    def outline(self, corners: list[list[float]], changed: bool) -> None:
        """A polygon, by its rows and columns."""
        try:
            area = shapely.Polygon(np.array(corners, float)[:, ::-1])
        except (ValueError, TypeError, IndexError, shapely.errors.ShapelyError):
            area = shapely.Polygon()
        if area.is_empty or not np.isfinite(area.length) or not isinstance(changed, bool):
            raise InputError("An area needs three corners or more, and an answer.")
        self._add(Hint.on(self.detection.scene.grid, area, changed, "The area"))

    def remove(self, key: str) -> None:
        with self.editing():
            self._edit(hints=tuple(hint for hint in self._corrections.hints if _key(hint) != key))

    def cut_at(self, threshold: float, continued: bool = False) -> None:
        """If it is `continued`, as by a further arrow key, one undo takes back the cut before it too."""
        if threshold not in self.stops:
            raise InputError(f"{threshold!r} is not one of the slider's thresholds. Load the page again.")
        with self.editing():
            self._edit(continued, threshold=None if threshold == self._features.threshold else threshold)

    def switch(self, kind: int, on: bool) -> None:
        """Takes a kind into the map, or leaves it out."""
        self.detection.check_offered(Corrections().with_changes(kinds=[kind]).kinds)
        with self.editing():
            kinds = set(self.detection.kinds_in_map(self._corrections.kinds)) - {kind} | ({kind} if on else set())
            self._edit(kinds=None if kinds == set(self.detection.kinds_in_map(None)) else kinds)

    def drop_specks(self, min_area: float | None) -> None:
        with self.editing():
            self._edit(min_area=min_area)

    def undo(self) -> None:
        self._move("undo")

    def redo(self) -> None:
        self._move("redo")

    def save(self) -> None:
        """In a thread of its own, so that it outlives the tab."""
        with self.editing():
            if altered := self._altered_input():
                raise InputError(altered)
            current = replace(self._written, checks=self._written.survey.load())
            self._progress, self._failure = 0.0, None
            Thread(target=self._write, args=[current], daemon=True).start()

    def close(self) -> None:
        self._edit_lock.acquire()  # For good: no edit may start that the end of the process would cut short.
        if self._progress is not None:
            logger.info("Finishing the save.")
        while self._progress is not None:
            time.sleep(0.05)
        if not self.state()["saved"]:
            logger.info("Your edits are kept in %s, but are not yet in the maps. Review again, and save.", self.folder)

    @contextmanager
    def editing(self) -> Iterator[None]:
        with self._edit_lock:
            if self._progress is not None:
                raise InputError("The map is being saved. Try again when that is done.")
            self._follow_file()
            yield
            self._follow_file()

    def _follow_file(self) -> None:
        """The page shows what the file holds, whoever edited it."""
        if (corrections := self._file.load()) == self._corrections:
            return
        with self._reading:
            check_data(list(set(corrections.hints) - set(self._corrections.hints)), self.detection.scene)
            score = CorrectedScore(self._unaided, corrections)
        is_other = score.key != self._score.key
        self._corrections, self._score = corrections, score
        self._version += is_other

    def _add(self, hint: Hint) -> None:
        with self.editing():
            with self._reading:
                check_data([hint], self.detection.scene)
            self._edit(hints=with_newer(self._corrections.hints, hint))

    def _edit(self, continued: bool = False, **changes: Any) -> None:
        self._file.edit(self._corrections, self._corrections.with_changes(**changes), continued)

    def _move(self, kind: Literal["undo", "redo"]) -> None:
        with self.editing():
            self._file.history.move(kind)

    def _scores(self, tile: Tile, grain: int = 1) -> np.ndarray:
        return self._score(tile.window, tile.step * grain, lambda: self.tiles.features(tile)[::grain, ::grain])

    def _overview(self) -> tuple[np.ndarray, float, int]:
        return self._scores(self.tiles.overview), self.threshold, self.tiles.overview.step

    def _write(self, current: Corrected) -> None:
        def on_progress(share: float) -> None:
            self._progress = share

        try:
            with self._reading:
                seconds = fitting_seconds(self._metrics)
                self._written, self._metrics = conclude(current, self._corrections, self.folder, seconds, on_progress)
            logger.info("Saved with %s in %s.", self._corrections.in_words() or "no corrections", self.folder)
        except Exception as error:  # No other thread would hear of it.
            cause = str(error).rstrip(".") or type(error).__name__
            self._failure = f"The map is not saved: {cause}. Your edits are kept; mend that, and save again."
            logger.error("%s", self._failure)
        finally:
            self._progress = None

    def _warnings(self) -> list[str]:
        """Of the latest edits, of the images as they were opened now, and of the map as it was last written."""
        read = [warning for raster in self.detection.scene.rasters.values() for warning in raster.warnings]
        histories = filter(None, [self._file.history, self._unaided.survey.history])
        notices = [notice for history in histories for notice in history.notices[-2:]]
        return list(dict.fromkeys([*notices, *read, *self._metrics.get("warnings", [])]))

    def _altered_input(self) -> str | None:
        altered = [file for file, stamp in stamps(self.detection.scene).items() if stamp != self._stamps[file]]
        remedy = "The hints are kept. Stop the command, and start it again."
        return f"{altered[0]} has moved or changed since this page was opened. {remedy}" if altered else None


def _key(hint: Hint) -> str:
    return hashlib.sha256(hint.place.wkb).hexdigest()[:16]
