import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from hcdjax.ops import metrics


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


@pytest.mark.parametrize(("changed", "truth", "kappa"), [(0, 0, 1), (1, 1, 1), (1, 0, 0), (0, 1, 0)])
def test_are_defined_with_an_empty_class(changed, truth, kappa):
    changed, truth = np.full(5, changed, bool), np.full(5, truth, bool)
    figures = metrics.agreement(metrics.confusion(changed, truth))
    assert np.isfinite(list(figures.values())).all()
    assert (figures["kappa"], metrics.auc(np.arange(5.0), truth)) == (kappa, 0.5)
