"""The report's charts, as SVG."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hcdjax.metrics import roc_curve

POINTS = 400  # Of a curve, which keeps the page small.
UNCHANGED, CHANGED = "#7b8794", "#ff2d55"


def score_histogram(counts: np.ndarray, threshold: float) -> bytes:
    axes, counts = _axes("score", "pixels"), counts.reshape(128, -1).sum(axis=1)
    edges = np.linspace(0, 1, len(counts) + 1)
    for colour, side in ((UNCHANGED, edges[1:] <= threshold), (CHANGED, edges[1:] > threshold)):
        axes.stairs(counts * side, edges, fill=True, color=colour)
    axes.axvline(threshold, color="black", linewidth=1, label=f"threshold {threshold:.3f}")
    axes.set(yscale="log", xlim=(0, 1))
    return _svg(axes)


def roc(score: np.ndarray, truth: np.ndarray, auc: float) -> bytes:
    axes, (false, true) = _axes("false positive rate", "true positive rate"), roc_curve(score, truth)
    kept = np.searchsorted(false + true, np.linspace(0, 2, POINTS)).clip(max=len(false) - 1)
    axes.plot(false[kept], true[kept], color=CHANGED, label=f"AUC {auc:.3f}")
    axes.plot([0, 1], [0, 1], color=UNCHANGED, linewidth=1, linestyle=":")
    return _svg(axes)


def loss_curves(terms: dict[str, np.ndarray]) -> bytes:
    axes = _axes("step", "unweighted loss")
    for name, values in terms.items():
        steps = np.unique(np.linspace(0, len(values) - 1, POINTS).astype(int))
        axes.plot(steps, values[steps], linewidth=1, label=name.replace("$", r"\$"))
    positive = all((values > 0).all() for values in terms.values())
    axes.set_yscale("log") if positive else axes.set_yscale("symlog", linthresh=0.01)
    return _svg(axes)


def _axes(x: str, y: str) -> Axes:
    figure = Figure(figsize=(4.6, 3.1))
    axes = figure.add_axes((0.16, 0.16, 0.8, 0.8), xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _svg(axes: Axes) -> bytes:
    axes.legend(frameon=False, fontsize="small")
    buffer = io.BytesIO()
    axes.figure.savefig(buffer, format="svg", metadata={"Date": None})  # type: ignore[union-attr]
    return buffer.getvalue()
