"""A halo or a stride that is too small is found, and leaves no seams."""

import logging
from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcdjax
from hcdjax.ops.difference import stretched
from hcdjax.pair import Pair
from hcdjax.tiling.pairs import filled
from hcdjax.tiling.reach import NOT_CHECKED, NOT_LOCAL, Reach, checked_reach
from hcdjax.training.method import Sizes
from tests.helpers import KEY, TINY, prepared, small_pair, tiny_config


class Wide(nn.Module):
    """It looks 12 pixels far, through a branch that starts at zero, and has a stride of 4."""

    @nn.compact
    def __call__(self, x):
        far = nn.Conv(3, (3, 3), kernel_dilation=12, kernel_init=nn.initializers.zeros)(x)
        coarse = x[:, ::4, ::4].repeat(4, 1).repeat(4, 2)[:, : x.shape[1], : x.shape[2]]
        return jnp.tanh(far + nn.Dense(3)(coarse))


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("hcdjax"), "propagate", True)
    return caplog


def pooled(image, side):
    rows = image.reshape(len(image) // side, side, -1).mean(axis=1, keepdims=True)
    return jnp.broadcast_to(rows, (len(rows), side, rows.shape[2])).reshape(image.shape)


@pytest.mark.parametrize(
    ("function", "declared", "expected"),
    [
        (lambda x: x, Reach(), Reach(0, 1, True)),
        (lambda x: jnp.roll(x, 5, 1), Reach(7), Reach(7, 1, True)),
        (lambda x: x + 1e-3 * jnp.roll(x, -40, 0), Reach(7), Reach(40, 1, True)),
        (lambda x: jnp.roll(pooled(x, 4), 3, 1), Reach(0, 2), Reach(4, 4, True)),
        (lambda x: x - x.mean(), Reach(2), Reach(2, 1, False, NOT_LOCAL)),
        (lambda x: x + jax.random.normal(KEY, x.shape), Reach(), Reach(0, 1, False, NOT_LOCAL)),
        (jnp.zeros_like, Reach(3), Reach(3, 1, False, NOT_CHECKED)),
    ],
    ids=["pixel", "enough", "faint and far", "pooling", "global", "noise", "nothing"],
)
def test_the_reach_is_measured(function, declared, expected, log):
    assert checked_reach(lambda _, pair: {"distances": function(pair.before)}, (), (1, 1), declared) == expected
    assert ("seams" in log.text) == (expected[:2] != declared[:2] or bool(expected.doubt))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in TINY if name not in ("cross_prediction", "irg_mcs", "irmad", "pretrained", "prior")]
)
def test_shipped_halos_are_wide_enough(name):
    deeper = {"network.widths": (4, 3, 2)} if name in ("xnet", "acenet", "dccae") else {}
    deeper |= {"network.segmenter_widths": (2, 2, 2, 2)} if name == "ccdf" else {}
    method, data = hcdjax.methods.build(tiny_config(name, deeper), Sizes(4, 2, 2000)), prepared(name)[2]
    model, declared = jax.eval_shape(method.init, KEY, data).model, Reach(method.halo, method.align)
    assert model.reach == declared._replace(is_local=True)
    assert checked_reach(method.measure, model, (4, 2), declared)[:2] == declared[:2]


@pytest.mark.slow
@pytest.mark.parametrize("halo", [None, 32])
def test_a_swapped_encoder_leaves_no_seams_in_the_score_or_in_the_weights(halo, log, monkeypatch, rng):
    """The reference is the measure on the whole image at once."""
    monkeypatch.setattr("hcdjax.tiling.tiles.BLOCK", 136)
    before, after = rng.random((2, 168, 168, 2), np.float32)
    method, data = hcdjax.setup(tiny_config("cae", {"tile": 64, "smoothing": 0}), before, after)
    method = method.with_networks(before_encoder=Wide())
    method = replace(method, halo=halo, align=4) if halo else method
    state = method.init(KEY, data)
    params = jax.tree.map(lambda like: rng.normal(0, 0.3, like.shape).astype(np.float32), state.model.params)
    state = replace(state, model=replace(state.model, params=params))

    whole = jax.tree.map(lambda x: jnp.pad(x, [(32, 32)] * 2 + [(0, 0)] * (x.ndim - 2)), Pair.of(data))
    distances = np.asarray(method.measure(state.model, filled(whole))["distances"])[32:-32, 32:-32]
    assert_allclose(method.score(state.model, data), stretched(distances, 4), atol=1e-4)
    assert_allclose(jax.jit(method.refresh)(state, data)["no_change_weight"], 1 - stretched(distances, 3), atol=1e-4)
    assert ("halo=8 and align=2 are too small" in log.text) == (halo is None)


def test_a_run_warns_of_seams_that_no_halo_hides():
    def build(config, sizes):
        return hcdjax.Method(lambda model, pair: {"distances": jnp.abs(pair.after - pair.after.mean())})

    for tile in (32, 64):
        result = hcdjax.detect(
            *small_pair()[:2], hcdjax.base_config(build), settings={"tile": tile, "crf.iterations": 0}
        )
        assert (NOT_LOCAL in result.warnings) == (tile == 32)


def test_a_variance_of_any_rank_is_measured_and_what_cannot_be_brings_a_warning(log):
    def normalised(variance, pair):
        return {"distances": (jnp.roll(pair.before, 5, 0) / jnp.sqrt(variance[0]))}

    assert checked_reach(normalised, np.ones((1, 1, 1, 8), np.float32), (8, 1), Reach()) == Reach(5, 1, True)
    assert "cannot be checked" in checked_reach(normalised, np.ones((2, 1, 1, 8), np.float32), (8, 1), Reach()).doubt
