"""The page's Check mode: one drawn place at a time. It does not reveal what the map shows there."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hcdjax.corrections.applying import Corrected
from hcdjax.corrections.checks import Check, Checks, Pixel
from hcdjax.corrections.estimates import checked, new_sample
from hcdjax.errors import InputError


class Checking:
    """`current` gives the score as it is shown, at a lattice, with its threshold and the lattice's step."""

    def __init__(self, corrected: Corrected, current: Callable[[], tuple[np.ndarray, float, int]]) -> None:
        self._corrected, self._survey, self._current = corrected, corrected.survey, current

    def ask(self, place: Pixel | None = None) -> dict[str, Any]:
        """That place, or else the first without an answer, and the area so far."""
        checks, history = self._checks(), self._survey.history
        index = next((i for i, each in enumerate(checks.sample.places) if each not in checks.answers), None)
        if index is not None:
            self._survey.issue_places(checks.sample, index + 1)
        return {
            "place": place or (None if index is None else checks.sample.places[index]),
            "untold": [each for each in checks.sample.places if checks.answers.get(each, False) is None],
            "undoable": bool(history and history.steps()[0]),
            **checked(self._corrected, checks, of_map=False),
        }

    def answer(self, row: int, column: int, changed: bool | None) -> None:
        if not isinstance(changed, bool | None) or not all(isinstance(each, int) for each in (row, column)):
            raise InputError("An answer is a row, a column, and true, false or null.")
        checks = self._survey.matched([Check((row, column), changed)], self._checks())
        assert checks
        self._survey.store(checks, source="page")

    def take_back(self) -> Pixel | None:
        return self._survey.take_back()

    def _checks(self) -> Checks:
        if stored := self._survey.load():
            return stored
        return Checks(self._survey.sample(0) or new_sample(self._corrected, 0, *self._current()), {})
