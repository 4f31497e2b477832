"""Π, each pixel's weight as unchanged, at the start and after each update."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import hcdjax
from hcdjax.methods import can, sccn, xnet
from hcdjax.methods.shared import translation
from hcdjax.networks.layers import MLP
from hcdjax.pipeline.train import train
from hcdjax.training.method import Sizes
from hcdjax.training.sampling import whole_image
from tests.helpers import pixelwise, stretched, tiny_config

KEY = jax.random.key(0)


@pytest.fixture
def data(rng):
    before, after = (rng.uniform(-1, 1, (10, 15, bands)).astype(np.float32) for bands in (3, 2))
    valid = rng.random((10, 15)) > 0.1
    prior = np.where(valid, 0.2 + 0.7 * rng.random(valid.shape, np.float32) ** 20, 0)  # Its tail passes 3σ.
    return {"before": before, "after": after, "valid": valid, "pixels": np.flatnonzero(valid), "prior": prior}


def first_weight(name, data, settings=None):
    method = hcdjax.methods.build(hcdjax.load_config(name, settings), Sizes(3, 2, 150))
    return np.asarray(method.prepare(KEY, data)["no_change_weight"])


@pytest.mark.parametrize("name", ["xnet", "acenet", "dccae"])
def test_it_starts_as_one_minus_the_prior_which_the_fast_schedule_stretches(name, data):
    alpha, valid = data["prior"], data["valid"]
    assert_allclose(first_weight(f"{name}:paper", data)[valid], 1 - alpha[valid], atol=1e-6)
    assert_allclose(first_weight(name, data), np.nan_to_num(1 - stretched(alpha[..., None], valid)), atol=1e-5)


def test_it_starts_at_zero_at_one_or_at_random_without_a_prior(data):
    assert_array_equal(first_weight("cae", data, {"train.first_weight": "zero"}), np.zeros((10, 15)))
    assert_array_equal(first_weight("cae", data), np.ones((10, 15)))
    assert hcdjax.load_config("cae:paper").train.first_weight == "zero"
    assert_array_equal(first_weight("can", data), np.ones(6))
    for weight in (first_weight("sccn", data), first_weight("xnet", data, {"train.first_weight": "random"})):
        assert_allclose(np.quantile(weight, [0, 0.25, 0.5, 0.75, 1]), [0, 0.25, 0.5, 0.75, 1], atol=0.15)


def test_each_step_sees_one_minus_the_difference_image_of_the_last_update(data, rng):
    settings = {"train.steps": 8, "train.updates": (0.25, 0.625), "train.first_weight": "prior"}
    config = tiny_config("xnet", settings | {"train.learning_rate": 0.1})
    networks = {"to_before": MLP((3,)), "to_after": MLP((2,))}
    terms = translation.weighted(config.loss, translation.translation)
    method = translation.translation_method(config, networks, xnet.forward, terms, halo=0)
    (stage,), valid, probe = method.stages, data["valid"], rng.random((10, 15))
    weights = [1 - data["prior"]]

    def distance(layer, source, target):
        errors = np.linalg.norm(data[source] @ layer["kernel"] + layer["bias"] - data[target], axis=-1)
        total, count = (ndimage.gaussian_filter(valid * x, 1, mode="constant", truncate=3) for x in (errors, 1.0))
        return total / count

    def refresh(model, data):
        ways = ("after", "before"), ("before", "after")
        distances = np.dstack([distance(model.params[f"to_{b}"]["Dense_0"], a, b) for a, b in ways])
        weights.append(np.nan_to_num(1 - stretched(distances, valid)))
        fresh = stage.refresh(model, data)
        assert_allclose(fresh["no_change_weight"], weights[-1], atol=1e-4)
        return fresh

    watched = replace(stage, refresh=refresh, sample=whole_image(("before", "after", "valid", "no_change_weight")))
    seen = hcdjax.Term(lambda out: (probe * out["no_change_weight"][0]).sum())
    _, history = train(replace(method, stages=[watched]).with_terms(seen=seen), data, seed=0)
    assert_allclose(history["translate"]["seen"], np.repeat([(probe * x).sum() for x in weights], [2, 3, 3]), rtol=1e-4)


def test_when_the_paper_schedules_update_it():
    expected = {
        "xnet": [800, 1600],
        "acenet": [800, 1600],
        "cae": [500, 1000, 1500],
        "dccae": [],
        "sccn": list(range(10, 500)),
        "can": list(range(4, 80, 4)),  # After each epoch: 400 patches in batches of 100.
    }
    built = {name: hcdjax.methods.build(hcdjax.load_config(f"{name}:paper"), Sizes(3, 2, 10_000)) for name in expected}
    assert {name: list(method.stages[-1].refresh_at) for name, method in built.items()} == expected


def test_sccn_keeps_the_valid_pixels_whose_codes_are_near(data, rng):
    far = rng.random((10, 15)) < 0.3
    data["after"] = data["before"] + far[..., None] + data["after"][..., :1] / 20
    model = pixelwise(before_encoder=lambda x: 2 * x + 2, after_encoder=lambda y: 2 * (y + 1))
    assert_array_equal(sccn.refresh(model, data)["no_change_weight"], ~far & data["valid"])


def test_can_keeps_the_patches_whose_two_translations_are_near(rng):
    source, far = rng.normal(size=(40, 25)), rng.random(40) < 0.3
    data = {"source": source, "target": -2 * source + far[:, None] + rng.normal(0, 0.05, source.shape)}
    model = pixelwise(generator=lambda x: 2 * x, approximator=lambda y: -y, discriminator=lambda both: both)
    assert_array_equal(can.refresh(model, data)["no_change_weight"], ~far)
