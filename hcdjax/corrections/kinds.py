"""Moves kinds of change into or out of a map. Within a kind, the order of the scores stays."""

from typing import NamedTuple

import numpy as np

from hcdjax.corrections.gaussian_process import margin, score_of
from hcdjax.runs.detection import Detection

SQUEEZE = 4  # What is left out scores below the threshold over this, so that a slight push does not bring it back.


class MovedKinds(NamedTuple):
    left_out: tuple[int, ...] = ()
    taken_in: tuple[int, ...] = ()

    @classmethod
    def of(cls, detection: Detection, choice: tuple[int, ...] | None) -> "MovedKinds":
        clear, chosen = set(detection.kinds_in_map(None)), set(detection.kinds_in_map(choice))
        return cls(tuple(clear - chosen), tuple(chosen - clear))

    def margins(self, margins: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """From the unaided margins and each pixel's kind, [...] each."""
        raised = np.where(np.isin(kinds, self.taken_in), np.maximum(margins + 1, 1e-3), margins)
        return np.where(np.isin(kinds, self.left_out), margins / SQUEEZE - 1, raised)

    def scores(self, scores: np.ndarray, kinds: np.ndarray, threshold: float) -> np.ndarray:
        """The same for scores. Those of other ground stay exactly as they are."""
        scores, at = scores.copy(), np.isin(kinds, self.left_out + self.taken_in)
        scores[at] = score_of(self.margins(margin(scores[at], threshold), kinds[at]), threshold)
        return scores


def lowered(scores: np.ndarray, where: np.ndarray, threshold: float) -> np.ndarray:
    """With some flagged ground left out, as a kind would be."""
    return MovedKinds(left_out=(1,)).scores(scores, where, threshold)
