"""The settings by which the authors' code, or another reading of a paper, differs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcdjax
from hcdjax.config import fields
from hcdjax.ops.crf import dense_crf
from hcdjax.training.method import Sizes
from tests.helpers import optimised_metrics, small_pair, tiny_config

pytestmark = pytest.mark.slow
PRIOR = {"prior.scales", "prior.neighbour_share", "crf.iterations", "crf.later_bands"}


@pytest.mark.parametrize(
    ("name", "differences"),
    [
        ("prior", {*PRIOR, "clip_deviations"}),
        ("xnet", {*PRIOR, "train.learning_rate", "train.clip_norm"}),
        ("acenet_shuguang", {*PRIOR, "train.learning_rate", "train.clip_norm"}),
        ("cae", {"train.clip_norm", "loss.weight_decay"}),
    ],
)
def test_the_authors_variant_is_the_paper_but_for_these(name, differences):
    paper, authors = (set(fields(hcdjax.load_config(f"{name}:{schedule}"))) for schedule in ("paper", "authors"))
    assert {field for field, _ in paper ^ authors} == {"schedule", *differences}


def test_a_method_without_that_variant_refuses_it():
    with pytest.raises(hcdjax.InputError, match="fast, paper"):
        hcdjax.load_config("sccn:authors")


@pytest.mark.thorough
def test_the_authors_prior_reaches_its_published_auc(data_dir, tmp_path):
    assert optimised_metrics("prior:authors", "shuguang", data_dir, tmp_path)["auc"] > 0.82


def test_the_filter_can_attend_to_the_first_band_alone():
    plain = hcdjax.detect(*small_pair()[:2], tiny_config("irmad"))
    filtered = hcdjax.detect(*small_pair()[:2], tiny_config("irmad", {"crf.iterations": 2, "crf.later_bands": 0}))
    first = plain.model.scalings[0](small_pair()[0])[..., :1]
    assert_allclose(filtered.score, dense_crf(plain.score, first, np.ones((48, 64), bool), 2), atol=1e-3)


@pytest.mark.parametrize(("averaged", "weights"), [(True, [1 / 162, 1 / 80]), (False, [1, 1])])
def test_the_sparse_residual_error_is_a_mean_over_each_layers_inputs(averaged, weights):
    method = hcdjax.methods.build(hcdjax.load_config("sparse_residual", {"averaged": averaged}), Sizes(1, 1, 100))
    assert [stage.terms["reconstruction"].weight for stage in method.stages] == pytest.approx(weights)
