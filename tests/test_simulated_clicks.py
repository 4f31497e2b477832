import json
import sys

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import hcdjax
from benchmarks import hints as benchmark
from tests.helpers import small_pair

pytestmark = pytest.mark.slow


def test_the_benchmark_clicks_deep_in_the_largest_error_and_scores_what_users_get():
    truth, changed = np.zeros((30, 30)), np.zeros((30, 30), bool)
    truth[2:5, 2:28], changed[10:17, 10:17], truth[20:, 20:], changed[20:, 20:] = 1, True, np.nan, True
    assert benchmark.deepest(changed, truth) == (13, 13)

    *images, truth = small_pair()
    result = hcdjax.detect(*images, "irmad", truth=truth)
    curves = benchmark.simulate(result._current, list(benchmark.USERS), 10, seed=0)
    for count in range(4):
        assert curves["deepest"][count] == pytest.approx(cohen_kappa_score(result.change_map.ravel(), truth.ravel()))
        place = benchmark.deepest(result.change_map == 1, truth)
        result = result.with_hints([(*place, truth[place])])
    assert curves["deepest"][10] > curves["deepest"][0] + 0.1
    assert curves["mistaken"] != curves["deepest"]


def test_the_table_holds_the_figures_of_its_counts(tmp_path, monkeypatch, capsys):
    files = [f"--output={tmp_path / 'out.json'}", f"--plot={tmp_path / 'plot.png'}"]
    options = ["--tiny", "--method=irmad", "--clicks=5", "--users=deepest"]
    monkeypatch.setattr(sys, "argv", ["hints", "accuracy", *options, *files])
    benchmark.main()
    kappas = json.loads((tmp_path / "out.json").read_text())["results"]["irmad|simulated/simulated"]["deepest"]
    cells = " | ".join(f"{kappas[count]:.3f}" for count in (0, 1, 2, 5))
    assert f"| simulated (1) | {cells} |" in capsys.readouterr().out
    assert (tmp_path / "plot.png").stat().st_size
