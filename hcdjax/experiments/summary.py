"""Sums the runs of a method up: over pairs, pooled, over seeds, and against another method."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from hcdjax import metrics
from hcdjax.experiments.outcomes import stored_array


class Row(NamedTuple):
    """One run. A failed one has an `error`, and no figures."""

    pair: str
    seed: int
    figures: dict[str, Any]
    warnings: list[str]
    error: str
    folder: Path

    def figure(self, name: str) -> float | None:
        """For a mean. Where the truth has one class, kappa and F1 tell only whether the map is wholly empty."""
        counts = self.figures
        is_one_class = "tp" in counts and not (counts["tp"] + counts["fn"] and counts["fp"] + counts["tn"])
        return None if is_one_class and name in ("kappa", "f1") else self.figures.get(name)


class Estimate(NamedTuple):
    """Over seeds. With one, the deviation is NaN."""

    mean: float
    deviation: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Estimate":
        known = [value for value in values if not np.isnan(value)]
        return cls(_mean(known), float(np.std(known, ddof=1)) if len(known) > 1 else np.nan)


class Curve(NamedTuple):
    """The false alarms and the hits down to each distinct score, from the highest."""

    false_alarms: np.ndarray
    hits: np.ndarray

    @classmethod
    def pooled(cls, rows: Sequence[Row], array: str) -> "Curve | None":
        """Of all labelled pixels of these runs, from each one's quantiles. None without both classes."""
        rows = [row for row in rows if "tp" in row.figures]
        counts = np.array([[x["fp"] + x["tn"], x["tp"] + x["fn"]] for x in (row.figures for row in rows)])
        if not rows or not counts.sum(axis=0).all():
            return None
        scores = np.stack([stored_array(row.folder, array) for row in rows], axis=1)  # [2, runs, quantiles]
        weights = np.broadcast_to(counts.T[..., None] / scores.shape[2], scores.shape)
        levels = np.unique(-scores[weights > 0])
        ranks = np.searchsorted(levels, -scores).clip(max=len(levels) - 1)
        return cls(
            *(np.bincount(x.ravel(), w.ravel(), len(levels)).cumsum() for x, w in zip(ranks, weights, strict=True))
        )

    @property
    def roc(self) -> tuple[np.ndarray, np.ndarray]:
        return np.append(0, self.false_alarms / self.false_alarms[-1]), np.append(0, self.hits / self.hits[-1])

    @property
    def recall_and_precision(self) -> tuple[np.ndarray, np.ndarray]:
        return self.hits / self.hits[-1], self.hits / (self.hits + self.false_alarms)


@dataclass(frozen=True)
class MethodRuns:
    """Attributes:
    is_complete: Whether it has a figure wherever another method has. If not, its means are over other pairs.
    is_trained: Whether one model maps all pairs.
    """

    label: str
    rows: Sequence[Row]
    is_complete: bool
    is_supervised: bool
    is_trained: bool

    @cached_property
    def by_seed(self) -> dict[int, list[Row]]:
        return {
            seed: [row for row in self.rows if row.seed == seed] for seed in sorted({row.seed for row in self.rows})
        }

    def mean(self, name: str) -> Estimate:
        """Each pair weighs the same."""
        return Estimate.of(_mean(row.figure(name) for row in rows) for rows in self.by_seed.values())

    def median(self, name: str) -> Estimate:
        values = [row.figures[name] for row in self.rows if name in row.figures]
        return Estimate.of([np.median(values)] if values else [])

    def pooled(self, name: str) -> Estimate:
        """Each labelled pixel weighs the same."""
        return Estimate.of(figures.get(name, np.nan) for figures in self._pooled)

    def by_pair(self, name: str) -> dict[str, Estimate]:
        values: dict[str, list[float]] = {}
        for row in (row for row in self.rows if row.figure(name) is not None):
            values.setdefault(row.pair, []).append(row.figures[name])
        return {pair: Estimate.of(each) for pair, each in values.items()}

    @cached_property
    def _pooled(self) -> list[dict[str, float]]:
        return [_pooled([row for row in rows if "tp" in row.figures]) for rows in self.by_seed.values()]


class Test(NamedTuple):
    first: str
    second: str
    difference: float  # The mean of first − second.
    wins: int
    total: int
    p: float
    adjusted_p: float = np.nan


def paired_tests(methods: Sequence[MethodRuns], name: str) -> tuple[list[Test], str]:
    """Wilcoxon's two-sided signed-rank test between every two methods, with Holm's correction, and what is paired.

    That is the pairs, each with its mean over seeds. With a single pair, it is the seeds.
    """
    units: list[dict[Any, float]] = [{k: x.mean for k, x in method.by_pair(name).items()} for method in methods]
    if is_one_pair := len({pair for each in units for pair in each}) == 1:
        units = [
            {row.seed: row.figures[name] for row in method.rows if row.figure(name) is not None} for method in methods
        ]
    tests = []
    for (first, ours), (second, theirs) in combinations(zip(methods, units, strict=True), 2):
        if len(gaps := np.array([ours[unit] - theirs[unit] for unit in ours if unit in theirs])):
            gaps = gaps[:1] if is_one_pair and not np.ptp(gaps) else gaps  # Seeds that change nothing are one trial.
            p = float(stats.wilcoxon(gaps[gaps != 0]).pvalue) if np.count_nonzero(gaps) > 1 else 1.0
            tests.append(Test(first.label, second.label, float(gaps.mean()), int((gaps > 0).sum()), len(gaps), p))
    adjusted = holm(np.array([test.p for test in tests])).tolist()
    return [x._replace(adjusted_p=p) for x, p in zip(tests, adjusted, strict=True)], "seeds" if is_one_pair else "pairs"


def holm(p: np.ndarray) -> np.ndarray:
    """P-values that hold the chance of any false finding among them: the i-th smallest of m is taken m − i times."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return adjusted.clip(max=1)


def _pooled(rows: Sequence[Row]) -> dict[str, float]:
    if not rows:
        return {}
    counts = metrics.Confusion(*(sum(row.figures[name] for row in rows) for name in metrics.Confusion._fields))
    found = metrics.agreement(counts)
    for name, array in (("auc", "score"), ("unfiltered_auc", "unfiltered")):
        if curve := Curve.pooled(rows, array):
            found[name] = float(np.trapezoid(*curve.roc[::-1]))
            recall, precision = curve.recall_and_precision
            found.setdefault("average_precision", float(np.diff(recall, prepend=0) @ precision))
    if len(rows) == 1:  # Its own figures are exact.
        found |= {name: rows[0].figures[name] for name in found if name in rows[0].figures}
    return found


def _mean(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else np.nan
