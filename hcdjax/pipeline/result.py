"""What a run hands back, and the last steps to it, which hints repeat."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hcdjax.data.hint_files import Hints, read_hints
from hcdjax.data.hints import agreeing, check_data
from hcdjax.outputs import run_folder
from hcdjax.outputs.advice import replace_advice
from hcdjax.outputs.detector import Detector
from hcdjax.outputs.findings import Advice, Findings
from hcdjax.outputs.writing import write_maps
from hcdjax.pipeline.correct import correct
from hcdjax.pipeline.evaluate import evaluate
from hcdjax.runtime.progress import timed
from hcdjax.training.loop import History


@dataclass(frozen=True)
class Result:
    """What a run found.

    Attributes:
        metrics: What `metrics.json` holds.
        losses: Each loss term's value at each step, by stage and term.
        warnings: Reasons to doubt the map, as sentences.
        model: Pass it as `model=` to map another pair from the same sensors. It holds no hints.
        workdir: Where the files were written, if anywhere.
    """

    metrics: dict[str, Any]
    losses: History = field(repr=False)
    warnings: list[str]
    model: Detector = field(repr=False)
    workdir: Path | None
    _findings: Findings = field(repr=False)
    _record: run_folder.Record = field(repr=False)

    @cached_property
    def change_map(self) -> np.ndarray:
        """uint8 [H, W]: 0 unchanged, 1 changed, 255 no data."""
        return self._findings.maps.change_map(self._findings.scene.grid.window)

    @cached_property
    def score(self) -> np.ndarray:
        """float32 [H, W] in [0, 1], NaN for no data."""
        return np.array(self._findings.maps.scores)

    def with_hints(self, hints: Hints) -> "Result":
        """The result with these hints as well, without fitting again. The files in `workdir` follow.

        Args:
            hints: `(row, column, changed)` for each, or a file of points or polygons with a `changed` field.
                An empty list gives the unaided result.
        """
        scene, advice, folder = self._findings.scene, self._findings.advice, self.workdir
        added = read_hints(hints, scene.grid)
        check_data(added, scene)
        advice = advice._replace(hints=agreeing(advice.hints + added)) if added else Advice()
        with run_folder.claimed(folder, self._record, overwrite=False) if folder else nullcontext():
            if folder and jax.process_index() == 0:
                replace_advice(folder, advice, scene.grid)
            return conclude(self._findings, advice, folder, self._record, fitting_seconds(self.metrics))


def conclude(
    findings: Findings,
    advice: Advice,
    folder: Path | None,
    record: run_folder.Record,
    seconds: dict[str, float],
    tell: Callable[[float], None] = lambda share: None,
) -> Result:
    """Follows the advice, evaluates, and writes to a folder that is claimed. `tell` hears what share is done."""
    with timed(seconds, "hints") if advice.hints else nullcontext():
        findings = correct(findings, advice, folder, lambda share: tell(share / 2))
    metrics = evaluate(findings)
    metrics["seconds"] = seconds
    if folder and jax.process_index() == 0:
        write_maps(folder, findings, metrics, lambda share: tell((1 + share) / 2))
    return Result(metrics, findings.losses, metrics["warnings"], findings.detector, folder, findings, record)


def fitting_seconds(metrics: dict[str, Any]) -> dict[str, float]:
    """Of the stages that `conclude` does not repeat."""
    return {stage: time for stage, time in metrics.get("seconds", {}).items() if stage not in ("hints", "write")}
