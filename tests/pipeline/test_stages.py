"""The stages around a method that needs no training, so that NumPy can follow each."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.filters import threshold_otsu
from sklearn import metrics

import hcdjax
from hcdjax.errors import TrainingError
from hcdjax.ops.crf import dense_crf
from hcdjax.pipeline.prepare import prepare
from tests.helpers import small_pair, stretched

BEFORE, AFTER, TRUTH = small_pair(48, 80)
VALID = np.pad(np.zeros((10, 15), bool), ((20, 18), (25, 40)), constant_values=True)


def measure(model, pair):
    return {"distances": jnp.abs(pair.before[..., :2] - pair.after)}


def detect(settings=(), **options):
    config = hcdjax.base_config(lambda config, sizes: hcdjax.Method(measure))
    settings = {"crf.iterations": 0, "clip_deviations": 1.5, **dict(settings)}
    return hcdjax.detect(BEFORE, AFTER, config, settings=settings, mask=~VALID, **options)


def scaled(result):
    return [scaling(image) for scaling, image in zip(result.model.scalings, (BEFORE, AFTER), strict=True)]


@pytest.fixture(scope="module")
def plain():
    return detect(truth=np.where(np.arange(80) < 8, np.nan, TRUTH))


def test_training_sees_no_truth_and_gaps_that_continue_their_edges():
    data = prepare(hcdjax.open_scene(BEFORE, AFTER, TRUTH, mask=~VALID), hcdjax.load_config("irmad"))[1]
    assert set(data) == {"before", "after", "valid", "pixels"}
    assert_array_equal(data["pixels"], np.flatnonzero(VALID))
    for band in np.dstack([data["before"], data["after"]]).transpose(2, 0, 1):
        total, count = (ndimage.gaussian_filter(VALID * x, 1.5, mode="constant", radius=5) for x in (band, 1.0))
        assert_allclose(band[~VALID], (total / count)[~VALID], atol=1e-4)


def test_a_fit_that_is_not_finite_ends_in_an_error_and_no_map(tmp_path):
    broken = hcdjax.Method(lambda model, pair: {"distances": jnp.nan * pair.after})
    with pytest.raises(TrainingError, match="no pixel a score"):
        hcdjax.detect(BEFORE, AFTER, hcdjax.base_config(lambda config, sizes: broken), workdir=tmp_path)
    assert not (tmp_path / "change_map.tif").exists()


def test_distances_are_capped_stretched_and_cut_at_otsus_threshold(plain):
    before, after = scaled(plain)
    expected = stretched(np.abs(before[..., :2] - after), VALID, deviations=1.5)
    assert_allclose(plain.score, expected, atol=1e-5)
    assert plain.metrics["threshold"] == pytest.approx(threshold_otsu(expected[VALID], 1024), abs=5e-3)
    assert_array_equal(plain.change_map, np.where(VALID, plain.score > plain.metrics["threshold"], 255))


def test_the_crf_follows_the_edges_of_both_dates_across_tiles(plain):
    crf = {"iterations": 3, "spatial_sigma": 1.0, "band_sigma": 0.5}
    result = detect({"tile": 32} | {f"crf.{name}": value for name, value in crf.items()})
    assert_allclose(result.score, dense_crf(plain.score, np.dstack(scaled(plain)), VALID, **crf), atol=1e-3)


def test_a_model_keeps_its_limits_and_threshold_on_another_scene(plain):
    part = np.s_[:20, :24]
    again = hcdjax.detect(BEFORE[part], AFTER[part], model=plain.model)
    assert_allclose(again.score, plain.score[part], atol=1e-5)
    assert again.metrics["threshold"] == plain.metrics["threshold"]


def test_figures_count_the_pixels_that_have_data_and_a_label(plain):
    known = VALID & (np.arange(80) >= 8)
    truth, changed = TRUTH[known], plain.change_map[known] == 1
    expected = dict(zip(("tn", "fp", "fn", "tp"), metrics.confusion_matrix(truth, changed).ravel(), strict=True))
    expected["auc"] = metrics.roc_auc_score(truth, plain.score[known])
    expected["changed_fraction"] = plain.change_map[VALID].mean()
    assert {name: plain.metrics[name] for name in expected} == pytest.approx(expected)
