import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from hcdjax import metrics


@given(st.integers(0, 1000), st.floats(0.1, 0.9))
def test_match_scikit_learn(seed, share):
    rng = np.random.default_rng(seed)
    truth = rng.random(300) < share
    score = np.round(truth + rng.normal(size=300), 1)  # With ties.
    changed = score > 0.5
    expected = {
        "oa": reference.accuracy_score(truth, changed),
        "kappa": reference.cohen_kappa_score(truth, changed),
        "f1": reference.f1_score(truth, changed),
        "precision": reference.precision_score(truth, changed),
        "recall": reference.recall_score(truth, changed),
        "miou": reference.jaccard_score(truth, changed, average="macro"),
        "ciou": reference.jaccard_score(truth, changed),
    }
    assert metrics.agreement(metrics.confusion(changed, truth)) == pytest.approx(expected)
    assert metrics.auc(score, truth) == pytest.approx(reference.roc_auc_score(truth, score))
    assert metrics.average_precision(score, truth) == pytest.approx(reference.average_precision_score(truth, score))


def test_take_a_results_arrays_and_leave_out_what_has_no_data_or_label():
    truth = np.array([[1, 0, 1], [0, np.nan, 1]])
    score, change_map = np.array([[0.9, 0.8, 0.7], [0.1, 0.5, np.nan]]), np.uint8([[1, 1, 0], [0, 1, 255]])
    assert metrics.confusion(change_map, truth) == (1, 1, 1, 1)
    assert (metrics.auc(score, truth), metrics.average_precision(score, truth)) == pytest.approx(
        (3 / 4, (1 + 2 / 3) / 2)
    )
    assert metrics.auc(np.uint8([3, 200, 0]), np.uint8([0, 1, 0])) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.auc([0.1, 0.9], [0, 255]), "truth must hold only 0 and 1, not 255"),
        (lambda: metrics.confusion([0.1, 0.9], [0, 1]), "change map must hold only 0 and 1"),
        (lambda: metrics.auc(np.ones((2, 2)), np.ones((2, 2, 1))), "must have the shape"),
    ],
)
def test_refuse_what_they_would_misread(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("changed", "truth", "kappa"), [(0, 0, 1), (1, 1, 1), (1, 0, 0), (0, 1, 0)])
def test_are_defined_with_an_empty_class(changed, truth, kappa):
    changed, truth = np.full(5, changed, bool), np.full(5, truth, bool)
    figures = metrics.agreement(metrics.confusion(changed, truth))
    assert np.isfinite(list(figures.values())).all()
    assert (figures["kappa"], metrics.auc(np.arange(5.0), truth)) == (kappa, 0.5)
