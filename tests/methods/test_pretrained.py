import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hcdjax
from hcdjax.config import with_overrides
from hcdjax.data.collection import as_pairs
from hcdjax.methods import pretrained
from hcdjax.methods.pretrained import pyramid, training
from hcdjax.networks.refiner import Belief
from hcdjax.ops.residuals import RIDGE, _regressed, _shares
from hcdjax.pair import Pair
from hcdjax.pipeline import pretraining
from hcdjax.tiling.blending import blended
from hcdjax.tiling.window import Window
from tests.helpers import small_pair


def test_the_regression_is_a_weighted_ridge(rng):
    inputs, targets, weights = (rng.random((*shape, 12, 12), np.float32) for shape in [(5,), (2,), ()])
    x, y, w = (each[..., ::2, ::2].reshape(-1, 36).T for each in (inputs, targets, weights))
    root = np.sqrt(w / w.sum())
    rows = np.vstack([root * np.column_stack([x, np.ones(36)]), np.sqrt(RIDGE) * np.eye(5, 6)])
    solution = np.linalg.lstsq(rows, np.vstack([root * y, np.zeros((5, 2))]))[0]
    expected = np.einsum("dc,dhw->chw", solution[:5], inputs) + solution[5][:, None, None]
    assert_allclose(_regressed(inputs, targets, _shares(weights)), expected, atol=1e-4)


def test_channels_are_blind_to_the_order_gain_and_offset_of_bands():
    before, after = (np.atleast_3d(np.float32(image)) for image in small_pair()[:2])
    valid, guide = np.ones(before.shape[:2], bool), np.zeros(before.shape[:2], np.float32)
    plain = pretrained.channels(Pair(before, after, valid), guide)
    assert_allclose(pretrained.channels(Pair(3 * before[..., ::-1] + 1, after / 7, valid), guide), plain, 1e-3, 2e-3)


@pytest.mark.parametrize("shape", [(20, 30), (131, 64), (150, 333)])
def test_the_windows_of_each_level_make_up_all_of_it(shape, rng):
    channels = rng.random((*shape, 10), np.float32)
    channels[..., 8] = 1
    *_, logit = pyramid.descend(lambda belief, at: Belief(at.pixels[..., :1], belief.memory), channels, True, 0)
    assert_allclose(logit, channels[..., 0], atol=1e-5)


def test_a_chain_carries_its_belief_to_the_same_ground(rng):
    """A ramp is its own mean over any block, so each zoomed window must give the next one."""
    rows, columns = np.indices((training.SIDE,) * 2, np.float32) / 64
    channels = np.dstack([rows + 3 * columns, *[0 * rows] * 7, 1 + 0 * rows, 0 * rows])
    data = training.training_data([training.example(channels, 0 * rows)])
    chains = jax.jit(jax.vmap(training._chain, (0, None)))(jax.random.split(jax.random.key(0), 40), data)
    zoomed = jax.jit(jax.vmap(jax.vmap(training._zoomed)))
    carried = zoomed(chains["pixels"][:, :-1], chains["offsets"][:, 1:], chains["is_zoomed"][:, 1:])
    errors = np.abs(carried - chains["pixels"][:, 1:])[..., 2:-2, 2:-2, 0]
    assert (errors.max() < 0.03, len(np.unique(chains["offsets"])) > 9) == (True, True)


@pytest.mark.parametrize("shape", [(5, 9), (64, 65), (200, 130)])
def test_blended_windows_cover_the_area_and_leave_no_step(shape, rng):
    values, area = rng.random((shape[0] + 3, shape[1] + 4), np.float32), Window(3, 4, *shape)

    def function(window):
        assert max(window.shape) <= 64
        return {"same": values[window.slices], "own": np.full(window.shape, rng.integers(2), np.float32)}

    strips, maps = zip(*blended(function, area, 64), strict=True)
    assert [strip.top for strip in strips] + [area.bottom] == [area.top] + [strip.bottom for strip in strips]
    same, own = (np.vstack([each[name] for each in maps]) for name in ("same", "own"))
    assert_allclose(same, values[area.slices], atol=1e-6)
    assert max(np.abs(np.diff(own, axis=axis)).max() for axis in (0, 1)) <= 1 / 8 + 1e-6


@pytest.mark.slow
@pytest.mark.thorough
def test_weights_that_were_trained_map_a_pair(tmp_path, monkeypatch):
    for name, value in {"SHARD": 4, "FRESH": 2}.items():
        monkeypatch.setattr(pretraining, name, value)
    settings = {"network.widths": (4, 4, 4), "train.batch": 2, "examples.simulated_share": 0.5}
    config, (before, after, truth) = with_overrides(pretrained.get_config(), settings), small_pair()
    pairs = as_pairs(hcdjax.open_scene(before, after, truth))
    weights = pretraining.pretrain(pairs, with_overrides(config, {"train.steps": 2}), tmp_path, tmp_path / "examples")
    gapped = np.where(np.arange(64)[:, None] < 9, np.nan, before)
    score = hcdjax.detect(gapped, after, with_overrides(config, {"weights": weights})).score
    assert_array_equal(np.isnan(score), np.isnan(gapped[..., 0]))
    assert 0 < np.nanmin(score) < np.nanmax(score) < 1
