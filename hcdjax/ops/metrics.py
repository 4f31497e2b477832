"""Agreement between a change map and a truth. Every value is defined, also when a class is empty."""

from typing import NamedTuple

import numpy as np


class Confusion(NamedTuple):
    tp: int
    fp: int
    fn: int
    tn: int


def confusion(changed: np.ndarray, truth: np.ndarray) -> Confusion:
    """Counts over two boolean arrays of one shape."""
    return Confusion(*np.bincount((2 * ~changed + ~truth).ravel(), minlength=4).tolist())


def agreement(counts: Confusion) -> dict[str, float]:
    """Overall accuracy, Cohen's kappa and the rest. A ratio with nothing to count is 0, as in scikit-learn,
    except that kappa is 1 when map and truth are the same single class."""
    tp, fp, fn, tn = counts
    changed_iou, unchanged_iou = _ratio(tp, tp + fp + fn), _ratio(tn, tn + fp + fn)
    classes = (tp + fp + fn > 0) + (tn + fp + fn > 0)
    chance_errors = (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn)
    return {
        "oa": _ratio(tp + tn, sum(counts)),
        "kappa": 2 * (tp * tn - fp * fn) / chance_errors if chance_errors else float(tp + tn > 0),
        "f1": _ratio(2 * tp, 2 * tp + fp + fn),
        "precision": _ratio(tp, tp + fp),
        "recall": _ratio(tp, tp + fn),
        "miou": _ratio(changed_iou + unchanged_iou, classes),
        "ciou": changed_iou,
    }


def roc_curve(score: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """False and true positive rates at every distinct score, from [n] each; the diagonal if a class is empty."""
    if truth.all() or not truth.any():
        return np.array([0.0, 1.0]), np.array([0.0, 1.0])
    order = np.argsort(-score)
    ends = np.flatnonzero(np.diff(score[order], append=-np.inf))
    hits = np.cumsum(truth[order])[ends]
    false_alarms = ends + 1 - hits
    return np.append(0, false_alarms / false_alarms[-1]), np.append(0, hits / hits[-1])


def auc(score: np.ndarray, truth: np.ndarray) -> float:
    """The area under the ROC curve; 0.5 if a class is empty."""
    false_positive_rate, true_positive_rate = roc_curve(score, truth)
    return float(np.trapezoid(true_positive_rate, false_positive_rate))


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
