"""All that a user has chosen to change a map, as one value."""

import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from hcdjax.corrections.hints import Hint
from hcdjax.errors import InputError
from hcdjax.runs.detection import MOST_KINDS

SETTINGS = {"threshold": "your threshold", "kinds": "your choice of kinds", "min_area": "your least area"}


class Corrections(NamedTuple):
    """The hints, and the settings that take the place of the method's own."""

    hints: tuple[Hint, ...] = ()
    threshold: float | None = None  # In place of the method's.
    kinds: tuple[int, ...] | None = None  # Those that the map holds, in place of the clear ones.
    min_area: float | None = None  # In m², or in pixels if the scene is not placed on Earth.

    def with_changes(self, **changes: Any) -> "Corrections":
        """With these fields as a user gave them, checked."""
        hints, threshold, kinds, min_area = self._replace(**changes)
        if not (threshold is None or (_is_number(threshold) and 0 <= threshold < 1)):
            raise InputError(f"The threshold must be from 0 to below 1, not {threshold!r}.")
        if not (min_area is None or (_is_number(min_area) and 0 <= min_area < math.inf)):
            raise InputError(f"min_area must be a number from 0, not {min_area!r}.")
        if kinds is not None:
            listed = list(kinds) if isinstance(kinds, Iterable) and not isinstance(kinds, str) else [None]
            if not all(_is_number(kind) and kind in range(1, MOST_KINDS + 1) for kind in listed):
                raise InputError(
                    f"Kinds are a list of numbers from 1 to {MOST_KINDS}, as in the report, not {kinds!r}."
                )
            kinds = tuple(sorted(set(map(int, listed))))
        return Corrections(hints, threshold, kinds, float(min_area) if min_area else None)

    def in_words(self) -> str:
        """Such as "2 hints and your choice of kinds"."""
        return in_words(len(self.hints), [name for name in SETTINGS if getattr(self, name) is not None])


def in_words(hints: int, settings: Collection[str]) -> str:
    parts = [f"{hints} hint{'s' * (hints > 1)}"] * bool(hints) + [x for name, x in SETTINGS.items() if name in settings]
    return " and ".join(", ".join(parts).rsplit(", ", 1))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
