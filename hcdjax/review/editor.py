"""What the page edits: the corrections, their history, and saving."""

import hashlib
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from threading import Lock, RLock, Thread
from typing import Any

import numpy as np
import shapely

from hcdjax.corrections.applying import Corrected
from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.concluding import conclude, fitting_seconds
from hcdjax.corrections.gaussian_process import mirrored
from hcdjax.corrections.hints import Hint, check_data, read_hints, without_conflicts
from hcdjax.corrections.propagation import HintedScore
from hcdjax.corrections.store import CorrectionsFile
from hcdjax.errors import InputError
from hcdjax.outputs.report import viewer
from hcdjax.review.checking import Checking
from hcdjax.review.tiles import Tile, Tiles
from hcdjax.runs.detection import Detection
from hcdjax.runs.folder import CHECKS_FILE, UNAIDED, stored_metrics
from hcdjax.runs.inputs import stamps

SUGGESTIONS = 3
logger = logging.getLogger(__name__)


class Editor:
    """Every edit is on disk before it shows, and one history undoes them all. The other files follow on `save`."""

    def __init__(self, folder: Path, detection: Detection) -> None:
        self.folder, self.detection = folder, detection
        self._written = Corrected.of(detection, folder)  # As the last save left it.
        self._stamps, self._metrics = stamps(detection.scene), stored_metrics(folder)
        self._edit_lock, self._reading = RLock(), Lock()  # To edit, and to read the images.
        self._file, self._features = CorrectionsFile(folder, detection.scene.grid), self._written.hint_features
        self._corrections = Corrections()
        self._hinted: HintedScore | None = None
        self._version = 0  # Of the score, by which the page knows its tiles to be stale.
        self._past: list[Corrections] = []
        self._future: list[Corrections] = []
        self._progress: float | None = None  # Of a save that is under way.
        self._failure: str | None = None
        self._reload_outside_edits()
        hints = self._corrections.hints
        self._past = [self._corrections.with_changes(hints=hints[:count]) for count in range(len(hints))]
        self._saved = self._unsaved() if self._files_are_current() else None
        self.stops = viewer.thresholds(self._features.threshold, self.threshold)
        self.checking = Checking(self._written, self._overview)
        self.tiles = Tiles(detection, self._features, self._reading)

    @property
    def threshold(self) -> float:
        return self._features.threshold if self._corrections.threshold is None else self._corrections.threshold

    def state(self) -> dict[str, Any]:
        fault, saved = None, False
        if self._progress is None:
            try:
                with self._edit_lock:
                    self._reload_outside_edits()
                    saved = self._unsaved() == self._saved
            except InputError as error:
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
            "centres": len(self._hinted.posterior.centres) if self._hinted else 0,
            "undoable": bool(self._past),
            "redoable": bool(self._future),
            "saved": saved,
            "progress": self._progress,
            "prepared": self.tiles.prepared,
            "warnings": [*filter(None, [fault, self._failure, self._altered_input()]), *self._warnings()],
        }

    def levels(self, tile: Tile, grain: int = 1) -> np.ndarray:
        """uint8 [h, w]. A draft is quicker: it repeats one level over each square of `grain` pixels."""
        height, width = (-(-length // tile.step) for length in tile.window.shape)
        levels = viewer.levels(self._score(tile, grain), self.stops)
        return levels.repeat(grain, axis=0).repeat(grain, axis=1)[:height, :width]

    def suggestions(self) -> list[list[int]]:
        features, toggled = (
            self.tiles.features(self.tiles.overview),
            self.detection.toggled_kinds(self._corrections.kinds),
        )
        hinted = self._hinted or HintedScore(self._features, (), toggled)
        return hinted.suggestions(features, *self.tiles.overview, SUGGESTIONS)

    def mark(self, row: int, column: int, changed: bool) -> None:
        (hint,) = read_hints([(row, column, changed)], self.detection.scene.grid)
        self._add(replace(hint, name=f"The hint at row {row}, column {column}"))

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

    def cut_at(self, threshold: float) -> None:
        if threshold not in self.stops:
            raise InputError(f"{threshold!r} is not one of the slider's thresholds. Load the page again.")
        with self.editing():
            self._edit(threshold=None if threshold == self._features.threshold else threshold)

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
        self._move_in_history(self._past, self._future)

    def redo(self) -> None:
        self._move_in_history(self._future, self._past)

    def save(self) -> None:
        """In a thread of its own, so that it outlives the tab."""
        with self.editing():
            if altered := self._altered_input():
                raise InputError(altered)
            current = replace(self._written, checks=self._written.survey.load())
            self._progress, self._failure, self._saved = 0.0, None, None
            Thread(target=self._write, args=(current, self._unsaved()), daemon=True).start()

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
            self._reload_outside_edits()
            yield

    def _reload_outside_edits(self) -> None:
        """Follows an edit made elsewhere, as in QGIS. The history is cleared, or an undo would silently revert it."""
        if (stored := self._file.load()) != self._corrections:
            self._apply(stored)
            self._past.clear()
            self._future.clear()

    def _add(self, hint: Hint) -> None:
        """In place of any hint on that very place."""
        with self.editing():
            self._edit(
                hints=without_conflicts([*(each for each in self._corrections.hints if each.place != hint.place), hint])
            )

    def _edit(self, **changes: Any) -> None:
        if (later := (earlier := self._corrections).with_changes(**changes)) != earlier:
            self._apply(later)
            self._past.append(earlier)
            self._future.clear()

    def _move_in_history(self, source: list[Corrections], sink: list[Corrections]) -> None:
        with self.editing():
            if source:
                left = self._corrections
                self._apply(source[-1])
                source.pop()
                sink.append(left)

    def _apply(self, corrections: Corrections) -> None:
        earlier, hinted = self._corrections, self._hinted
        if moved := (corrections.hints, corrections.kinds) != (earlier.hints, earlier.kinds):
            toggled, known = self.detection.toggled_kinds(corrections.kinds), set(earlier.hints)
            with self._reading:
                check_data([hint for hint in corrections.hints if hint not in known], self.detection.scene)
                hinted = HintedScore(self._features, corrections.hints, toggled) if corrections.hints else None
        self._file.store(corrections, keep_lost=False)
        self._corrections, self._hinted = corrections, hinted
        self._version += moved

    def _score(self, tile: Tile, grain: int = 1) -> np.ndarray:
        if hinted := self._hinted:
            return hinted.score(self.tiles.features(tile)[::grain, ::grain], tile.window, tile.step * grain)
        maps, at = self.detection.maps, Tile(tile.window, tile.step * grain).slices
        score, toggled = maps.scores[at], self.detection.toggled_kinds(self._corrections.kinds)
        return np.where(np.isin(maps.kinds[at], toggled), mirrored(score, maps.threshold), score) if toggled else score

    def _overview(self) -> tuple[np.ndarray, float, int]:
        return self._score(self.tiles.overview), self.threshold, self.tiles.overview.step

    def _write(self, current: Corrected, saving: Any) -> None:
        def on_progress(share: float) -> None:
            self._progress = share

        try:
            with self._reading:
                seconds = fitting_seconds(self._metrics)
                written, metrics = conclude(current, self._corrections, self.folder, seconds, on_progress)
            self._saved, self._written, self._metrics = saving, written, metrics
            logger.info("Saved with %s in %s.", self._corrections.in_words() or "no corrections", self.folder)
        except (OSError, MemoryError, InputError) as error:
            self._failure = f"The map is not saved: {error}. Your edits are kept; mend that, and save again."
        finally:
            self._progress = None

    def _unsaved(self) -> tuple[Corrections, Any]:
        """What a save would write from."""
        checks = self._written.survey.load()
        return self._corrections, checks.answers if checks else {}

    def _files_are_current(self) -> bool:
        corrections, answers = self._unsaved()
        paths = [path for path in (self._file.path, self.folder / CHECKS_FILE) if path.exists()]
        written = (self.folder / "metrics.json").stat().st_mtime_ns
        aided = {"unaided" in self._metrics, (self.folder / UNAIDED[0]).exists()}  # A save may have been cut short.
        same = aided == {corrections != Corrections()} and bool(answers) == ("checked" in self._metrics)
        return same and all(path.stat().st_mtime_ns <= written for path in paths)

    def _warnings(self) -> list[str]:
        """Those of the map as it was last written, and of the images as they were opened now."""
        read = [warning for raster in self.detection.scene.rasters.values() for warning in raster.warnings]
        return list(dict.fromkeys([*read, *self._metrics.get("warnings", [])]))

    def _altered_input(self) -> str | None:
        altered = [file for file, stamp in stamps(self.detection.scene).items() if stamp != self._stamps[file]]
        remedy = "The hints are kept. Stop the command, and start it again."
        return f"{altered[0]} has moved or changed since this page was opened. {remedy}" if altered else None


def _key(hint: Hint) -> str:
    return hashlib.sha256(hint.place.wkb).hexdigest()[:16]
