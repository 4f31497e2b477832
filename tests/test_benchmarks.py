"""Every benchmark runs at a tiny size, and the speed benchmark counts rightly."""

import json
import runpy
import sys
from importlib.util import find_spec
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hcdjax
from benchmarks import baselines, papers, runs
from benchmarks.accelerator import Outcome, compare
from benchmarks.common import Journal
from benchmarks.large_scenes import write_pair
from benchmarks.operations import count_operations
from hcdjax.data.datasets.simulated import simulate
from hcdjax.ops.convolution import convolve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*found in sys.modules")]
needs_peers = pytest.mark.skipif(not find_spec("tensorflow") or not find_spec("torch"), reason="needs the peers extra")


@pytest.fixture
def benchmark(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments, f"--output={tmp_path / 'out.json'}"])
        runpy.run_module(f"benchmarks.{name}", run_name="__main__")
        written = json.loads((tmp_path / "out.json").read_text())
        assert written["hardware"]["cores"]
        return written["results"]

    return run


def kappa(scene, method):
    return hcdjax.run(scene, hcdjax.load_config(method)).metrics["kappa"]


def test_prior_races_a_sort_that_gives_the_same_values(benchmark):
    (figures,) = benchmark("prior", "--tiny").values()
    assert figures["error"] < 1e-3
    assert figures["ratio"] == pytest.approx(figures["sorting_ms"] / figures["ms_per_window"])


def test_accuracy_reports_the_kappa_of_a_run_with_its_settings(benchmark, capsys):
    results = benchmark("accuracy", "--methods", "irmad", "irmad threshold=1.0", "--scenes", "simulated", "--seeds=2")
    expected = kappa(hcdjax.load_dataset("simulated"), "irmad")
    assert {key: figures["kappa"] for key, figures in results.items()} == {
        "irmad|simulated|0": pytest.approx(expected, abs=1e-4),
        "irmad threshold=1.0|simulated|0": 0,
    }
    assert f"| `irmad` | {round(expected, 4):.3f} |" in capsys.readouterr().out


def test_checks_simulates_answers_from_the_truth(benchmark):
    (figures,) = benchmark("checks", "--tiny", "--method=irmad", "--trials=5", "--counts", "20", "2000").values()
    (_, few, *_), (error, many, *held) = figures["20"], figures["2000"]
    assert (error < many < few / 4, min(held) >= 0.6) == (True, True)


def test_a_cell_has_the_mean_the_spread_and_the_published_figure():
    assert runs.cell([0.1, 0.2, 0.6], 0.5) == "0.300 ±0.265 (0.500)"


def test_baselines_find_what_they_are_said_to():
    ground = np.tile(np.linspace(0, 1, 60), (60, 1))
    patch = np.zeros((60, 60), bool)
    patch[10:30, 30:55] = True
    scene = hcdjax.open_scene(ground, 5 * ground + 20 * patch, patch)
    assert baselines.agreement(baselines.otsu_after(scene), scene)["kappa"] > 0.9
    assert baselines.agreement(baselines.dark_after(scene), scene)["kappa"] < -0.2
    scene = hcdjax.open_scene(ground, 5 * ground - 3 * patch, patch)
    assert baselines.agreement(baselines.grey_difference(scene), scene)["kappa"] > 0.85


@pytest.mark.parametrize("schedule", ["fast", "paper"])
def test_every_row_of_the_papers_is_a_config_of_its_own(schedule, monkeypatch, tmp_path, capsys):
    configs = []

    def run(scene, config):
        configs.append(config)
        return mock.Mock(metrics=dict.fromkeys(("kappa", "oa", "auc"), config.seed / 10))

    monkeypatch.setattr(hcdjax, "run", run)
    monkeypatch.setattr(hcdjax, "load_dataset", lambda name: mock.Mock(description="An edition."))
    monkeypatch.setattr(jax, "clear_caches", list)
    monkeypatch.setattr(runs, "_probes", lambda model, scene: {"raw_auc": 0.7})
    for name in papers.EXPERIMENTS:
        configs.clear()
        papers.report(name, Journal(tmp_path / f"{name}.json"), schedule, seeds=2)
        assert {config.schedule for config in configs} == {schedule}
        assert len({repr(config) for config in configs}) == len(configs), name
    assert "| No Cycle | 0.050 ±0.071 (0.387) | 0.700 ±0.000 |" in capsys.readouterr().out


def test_refilter_gives_what_a_run_with_that_filter_would(benchmark, tmp_path):
    scene, config = hcdjax.load_dataset("simulated"), hcdjax.load_config("irmad", {"dataset": "simulated"})
    ran = hcdjax.run(scene, config, tmp_path / "run").metrics
    other = hcdjax.run(scene, hcdjax.load_config("irmad", {"clip_deviations": 1, "smoothing": 2})).metrics
    results = benchmark("refilter", str(tmp_path / "run"), "--settings", "clip_deviations=1 smoothing=2")
    assert [found["kappa"] for found in results.values()] == pytest.approx([ran["kappa"], other["kappa"]], abs=1e-4)
    assert abs(ran["kappa"] - other["kappa"]) > 0.01


def in_decibels(seed):
    """Where a slope can be added."""
    before, after, truth = simulate(seed=seed)
    return before, 10 * np.log10(after), truth


def test_default_method_scores_a_folder_and_keeps_a_third_aside(benchmark, tmp_path, capsys):
    (tmp_path / "floods").mkdir()
    for name, seed in (("a", 0), ("b", 1)):
        for role, values in zip(("before", "after", "truth"), in_decibels(seed), strict=True):
            np.save(tmp_path / f"floods/{name}_{role}.npy", values)
    folder = "--nonamed", f"--folders={tmp_path / 'floods'}"
    results = benchmark("default_method", "scenes", "whole", "warnings", "look_for", "invariance", *folder)
    results = {key.removeprefix("cross_prediction|floods/"): figures for key, figures in results.items()}
    assert {key.split("|")[0] for key in results} == {"a"}
    expected = kappa(hcdjax.open_scene(*in_decibels(0)), "cross_prediction")
    assert results["a||"]["figure"] == pytest.approx(expected, abs=1e-4)
    assert results["a||shifted by (9, -6)"]["figure"] == pytest.approx(expected, abs=0.05)
    assert results["a||"]["best choice"] >= expected - 1e-6
    for stress in ("under an illumination gradient", "beside a second kind"):
        assert 0.7 < results[f"a||{stress}"]["figure"] != results["a||"]["figure"]
    assert "all | 0 of 0 | 0 of 0 | 0 of 1 |" in capsys.readouterr().out
    assert (tmp_path / "out.png").exists()


def test_large_scenes_measures_the_method_that_it_names(benchmark, tmp_path):
    figures = benchmark("large_scenes", "--megapixels=0.01", "--method=irmad")["irmad|100"]
    write_pair(tmp_path, 100)
    scene = hcdjax.open_scene(*(tmp_path / f"{name}.tif" for name in ("before", "after", "truth")))
    assert figures["kappa"] == pytest.approx(kappa(scene, "irmad"), abs=1e-4)
    assert 0.05 < figures["peak_gb"] < 50  # The unit of `ru_maxrss` differs between systems.


@needs_peers
def test_peers_compute_the_same_values(benchmark):
    results = benchmark("peers", "xnet", "prior", "--tiny")
    errors = {name: peer["error"] for peers in results.values() for name, peer in peers.items()}
    assert errors == pytest.approx({"keras": 0, "torch": 0, "tensorflow": 0}, abs=5e-3)


def test_speed_traces_every_case(benchmark, tmp_path):
    cases = benchmark("speed", "--tiny", "--methods", "sccn", "cross_prediction", f"--trace={tmp_path}")["cases"]
    assert len(cases) == 4 + 2 + 2  # The pure functions, SCCN's two stages, and each method's inference.
    assert all(value > 0 for case in cases.values() for value in case.values())
    assert len(list(tmp_path.rglob("perfetto_trace.json.gz"))) == len(cases)


def test_accelerator_holds_every_case_to_a_second_process(benchmark, tmp_path):
    rows = benchmark("accelerator", "--tiny", "--methods", "xnet")
    assert len(rows) == 4 + 2
    assert all(row["agrees"] for row in rows.values())
    assert "| 1 × cpu, ms |" in (tmp_path / "out.md").read_text()
    off, right = (Outcome(1e-3, [np.ones(4), np.full(4, value)], 1.0) for value in (2.02, 2.0))
    assert (compare(off, right)["error"], compare(off, right)["agrees"]) == (pytest.approx(0.01), False)


def test_operations_are_counted_through_loops_and_as_a_direct_convolution():
    def count(function, *shapes):
        return count_operations(jax.make_jaxpr(function)(*map(jnp.ones, shapes)).jaxpr)

    assert count(lambda a, b: jax.lax.map(lambda x: jnp.exp(x @ b), a), (5, 2, 3), (3, 4)) == 5 * 2 * 4 * (2 * 3 + 1)
    gradient = jax.grad(lambda kernel, images: convolve(images, kernel).sum())  # Needs no forward pass.
    assert count(gradient, (3, 3, 16, 20), (2, 48, 50, 16)) == 2 * (2 * 48 * 50) * (9 * 16 * 20)


def test_schedules_takes_real_steps_and_counts_them(benchmark, capsys):
    (found,) = benchmark("schedules", "--methods", "can", "--scene=simulated").values()
    (stage,) = found["stages"]
    assert (stage["steps"], stage["updates"]) == (20 * (256 * 320 // 2500), 19)
    assert 0.05 < found["peak_gb"] < 50
    assert f"| `can:paper` | 640 × {stage['seconds']:.2g} |" in capsys.readouterr().out
