import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hcdjax
from tests.helpers import pair_flags, small_pair, tiny_config, tiny_flags

pytestmark = pytest.mark.slow


def test_callbacks_see_the_training_and_cannot_change_it():
    (before, after, truth), seen = small_pair(), []
    config = tiny_config("sccn", {"train.denoising_steps": 3, "train.steps": 11})

    def spoil(progress):
        assert progress.metrics["auc"] == hcdjax.metrics.auc(progress.score, truth)
        for leaf in jax.tree.leaves(progress.model.params):
            leaf[...] = np.nan
        progress.model.params.clear()
        return True

    plain = hcdjax.detect(before, after, config, truth=truth)
    watched = hcdjax.detect(before, after, config, truth=truth, callbacks=[seen.append], every=3)
    spoilt = hcdjax.detect(before, after, config, truth=truth, callbacks=[spoil], every=7)
    for result in (watched, spoilt):
        assert_array_equal(result.score, plain.score)

    assert [(each.step, each.stage) for each in seen] == [(3, "denoise"), *((n, "couple") for n in (6, 9, 12, 14))]
    assert seen[1].losses == {name: values[2] for name, values in plain.losses["couple"].items()}
    assert_array_equal(seen[-1].score, plain.score)
    assert_array_equal(seen[-1].unfiltered_score, plain.unfiltered_score)
    assert seen[-1].metrics.items() <= plain.metrics.items()
    assert np.abs(plain.score - plain.unfiltered_score).max() > 0.05
    early = hcdjax.detect(before, after, tiny_config("sccn", {"train.denoising_steps": 3, "train.steps": 0}))
    assert_allclose(seen[0].score, early.score, atol=1e-5)  # Read after the training has gone on.


def test_a_method_without_steps_calls_back_once():
    seen = []
    result = hcdjax.detect(*small_pair()[:2], "irmad", callbacks=[seen.append])
    assert [(each.step, each.losses, "kappa" in each.metrics) for each in seen] == [(0, {}, False)]
    assert_array_equal(seen[0].score, result.score)


@pytest.mark.parametrize("options", [{"every": 0}, {"every": 1.5}, {"callbacks": print}, {"callbacks": [1]}])
def test_bad_callbacks_are_refused_before_any_work(options):
    with pytest.raises(hcdjax.InputError, match=f"{next(iter(options))} must be"):
        hcdjax.detect("missing.tif", "missing.tif", **options)


def test_tensorboard_holds_the_losses_metrics_and_pictures_of_the_last_attempt(cli, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    flags = (
        *pair_flags(tmp_path, ("before", "after", "truth")),
        "--tensorboard",
        "--every=2",
        f"--workdir={tmp_path}/run",
    )
    for settings, more in (({"train.steps": 7, "seed": 1}, []), ({}, ["--overwrite"]), ({}, [])):
        status, log = cli(*flags, *tiny_flags("xnet", {"train.steps": 5} | settings), *more)
        assert status == 0, log
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    losses, metrics = (
        np.genfromtxt(tmp_path / "run/losses.csv", delimiter=",", names=True),
        tmp_path / "run/metrics.json",
    )
    cycle, kappa = events.Scalars("losses/translate/cycle"), events.Scalars("metrics/kappa")
    assert ([each.step for each in cycle], [each.step for each in kappa]) == ([1, 2, 3, 4, 5], [2, 4, 5])
    assert_allclose([each.value for each in cycle], losses["cycle"], rtol=1e-6)
    assert kappa[-1].value == pytest.approx(json.loads(metrics.read_text())["kappa"])
    picture = events.Images("pictures/score")[-1]
    assert (picture.step, picture.width / picture.height) == (5, pytest.approx(64 / 48, rel=0.01))


def test_tensorboard_names_its_extra(cli, monkeypatch):
    monkeypatch.setattr("hcdjax.pipeline.tensorboard.find_spec", lambda name: None)
    status, log = cli("--config=demo", "--tensorboard")
    assert (status, "[tensorboard]" in log) == (2, True)
