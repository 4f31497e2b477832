"""Means, pooled figures and tests agree with references, and the tables keep a user's text."""

import csv
import io
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics as reference

import hcdjax
from hcdjax.experiments import results
from hcdjax.experiments.outcomes import Outcome, measured
from hcdjax.experiments.summary import MethodRuns, Row, holm, paired_tests
from hcdjax.experiments.tables import Bold, Table, csv_text, latex_document
from hcdjax.runs.detection import Maps


def runs(label, kappas, is_complete=True):
    """From kappas [seeds, pairs]."""
    figures = {"changed_fraction": 0.1, "seconds": 1.0}
    rows = [Row(f"p{j}", i, {"kappa": x, **figures}, [], "", None) for (i, j), x in np.ndenumerate(kappas)]
    return MethodRuns(label, rows, is_complete, False, False)


def test_pooled_figures_are_those_of_all_pixels(rng, tmp_path):
    rows, scores, truths = [], [], []
    for number, (side, share) in enumerate([(90, 0.3), (40, 0.05), (60, 0.0)]):
        truth = rng.random((side, side)) < share
        score = np.float32(0.4 * truth + 0.6 * rng.random(truth.shape) ** (1 + number))
        figures, arrays = measured(hcdjax.open_scene(*rng.random((2, side, side)), truth), Maps(score, 0.5), 1 - score)
        (folder := tmp_path / str(number)).mkdir()
        Outcome({}, None, None, {}, figures, []).write(folder, arrays)
        rows.append(Row(str(number), 0, Outcome.read(folder).figures, [], "", folder))
        scores.append(score.ravel())
        truths.append(truth.ravel())
    method, score, truth = MethodRuns("m", rows, True, False, False), np.concatenate(scores), np.concatenate(truths)
    assert method.pooled("kappa").mean == pytest.approx(reference.cohen_kappa_score(truth, score > 0.5))
    auc = reference.roc_auc_score(truth, score)
    areas = [method.pooled(name).mean for name in ("auc", "unfiltered_auc", "average_precision")]
    assert_allclose(areas, [auc, 1 - auc, reference.average_precision_score(truth, score)], atol=1e-3)
    with_both_classes = [reference.roc_auc_score(*both) for both in zip(truths[:2], scores[:2], strict=True)]
    kappas = [reference.cohen_kappa_score(x, y > 0.5) for x, y in zip(truths[:2], scores[:2], strict=True)]
    assert method.mean("kappa").mean == pytest.approx(np.mean(kappas))
    assert method.mean("auc").mean == pytest.approx(np.mean(with_both_classes))


def test_the_deviation_is_that_of_the_seeds_means():
    assert_allclose(
        runs("m", [[0.1, 0.3], [0.2, 0.8], [0.0, 0.4]]).mean("kappa"), (0.3, np.std([0.2, 0.5, 0.2], ddof=1))
    )


def test_the_test_pairs_by_pair_and_is_corrected():
    base = np.linspace(0, 0.8, 7)[None].repeat(2, 0)  # The pairs differ far more than the methods.
    gaps = np.arange(1, 8) / 1000
    tests, unit = paired_tests([runs("a", base + gaps), runs("b", base), runs("c", base)], "kappa")
    assert (unit, tests[0].wins, tests[0].total) == ("pairs", 7, 7)
    assert_allclose([x[-2:] for x in tests], [(2 / 2**7, 6 / 2**7)] * 2 + [(1, 1)])
    assert paired_tests([runs("a", [[0.5]] * 7), runs("b", [[0.4]] * 7)], "kappa")[0][0].p == 1  # Without randomness.
    assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.005])), [0.06, 0.03, 0.06, 0.02])


def test_the_best_is_bold_unless_it_lacks_runs():
    methods = [runs("a", [[0.2], [0.4]]), runs("b", [[0.5], [0.5]]), runs("c", [[0.9]], is_complete=False)]
    (table,) = results.summary_tables(methods, "")
    cells = [(row[0], row[1], isinstance(row[1], Bold)) for row in table.rows]
    assert cells == [("a", "0.300 ± 0.141", False), ("b", "0.500 ± 0.000", True), ("c†", "0.900", False)]


def test_a_spreadsheet_runs_no_name():
    (row,) = csv.DictReader(io.StringIO(csv_text([{"pair": "=1+1", "kappa": -0.5}], ["method"])))
    assert row == {"method": "", "pair": "'=1+1", "kappa": "-0.5"}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_whatever_the_names(tmp_path):
    names = ["my_method 50% & $x^2$ #1 {a} ~b", r"\input{missing}", "[first] <é> ł 水 λ", "*"]
    table = Table(names[0], ["Method", *names], [[name, Bold("−0.1 ± 0.2†"), "–", "1", "2"] for name in names])
    (tmp_path / "results.tex").write_text(latex_document([table]))
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "results.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
