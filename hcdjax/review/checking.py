"""The page's Check mode: one drawn place at a time. It tells nothing of what the map says there."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hcdjax.errors import InputError
from hcdjax.hints.checks import Checks
from hcdjax.pipeline.check import checked, new_sample
from hcdjax.runs.detection import Detection


class Checking:
    """`current` gives the score as it is shown, at a lattice, with its threshold and the lattice's step."""

    def __init__(self, detection: Detection, current: Callable[[], tuple[np.ndarray, float, int]]) -> None:
        self._detection, self._survey, self._current = detection, detection.survey, current

    def ask(self) -> dict[str, Any]:
        """The first place without an answer, and the area so far."""
        checks = self._checks()
        index = next((i for i, place in enumerate(checks.sample.places) if place not in checks.answers), None)
        if index is not None:
            self._survey.hand_out(checks.sample, index + 1)
        place = None if index is None else checks.sample.places[index]
        return {"place": place, **checked(self._detection, checks, of_map=False)}

    def answer(self, row: int, column: int, changed: bool | None) -> None:
        if not isinstance(changed, bool | None) or not all(isinstance(each, int) for each in (row, column)):
            raise InputError("An answer is a row, a column, and true, false or null.")
        checks = self._survey.matched([((row, column), changed)], self._checks())
        assert checks
        self._survey.store(checks)

    def take_back(self) -> None:
        """The last answer, in the sample's order."""
        sample, answers = self._checks()
        last = next((place for place in reversed(sample.places) if place in answers), None)
        self._survey.store(Checks(sample, {at: word for at, word in answers.items() if at != last}), 1, keep_lost=False)

    def _checks(self) -> Checks:
        if stored := self._survey.load():
            return stored
        return Checks(self._survey.sample(0) or new_sample(self._detection, 0, *self._current()), {})
