"""What a run hands back."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.outputs.detector import Detector
from hcdjax.outputs.findings import Findings
from hcdjax.training.loop import History


@dataclass(frozen=True)
class Result:
    """What a run found.

    Attributes:
        metrics: What `metrics.json` holds.
        losses: Each loss term's value at each step, by stage and term.
        warnings: Reasons to doubt the map, as sentences.
        model: Pass it as `model=` to map another pair from the same sensors.
        workdir: Where the files were written, if anywhere.
    """

    metrics: dict[str, Any]
    losses: History = field(repr=False)
    warnings: list[str]
    model: Detector = field(repr=False)
    workdir: Path | None
    _findings: Findings = field(repr=False)

    @cached_property
    def change_map(self) -> np.ndarray:
        """uint8 [H, W]: 0 unchanged, 1 changed, 255 no data."""
        return self._findings.maps.change_map(self._findings.scene.grid.window)

    @cached_property
    def score(self) -> np.ndarray:
        """float32 [H, W] in [0, 1], NaN for no data."""
        return np.array(self._findings.maps.scores)
