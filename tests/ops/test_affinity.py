import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import hcdjax

seeds = st.integers(0, 2**32 - 1)


def direct_affinity(pixels, share=0.75):
    distance = cdist(pixels, pixels)
    width = np.sort(distance, axis=1)[:, int(np.ceil(share * len(pixels))) - 1].mean()
    return np.exp(-(distance**2) / (width or 1) ** 2)


def direct_prior(x, y, window, stride, valid=None, frobenius=False, share=0.75):
    valid = np.ones(x.shape[:2], bool) if valid is None else valid
    total, count = np.zeros((2, *valid.shape))
    tops, lefts = ({*range(0, n - window, stride), n - window} for n in valid.shape)
    for top in tops:
        for left in lefts:
            inside = np.zeros_like(valid)
            inside[top : top + window, left : left + window] = True
            if (inside := inside & valid).any():
                change = np.abs(direct_affinity(x[inside], share) - direct_affinity(y[inside], share))
                total[inside] += np.linalg.norm(change) / len(change) if frobenius else change.mean(axis=1)
                count[inside] += 1
    return np.where(valid, total / np.maximum(count, 1), np.nan)


@pytest.mark.parametrize(
    ("bands", "window", "frobenius"), [((1, 3), 20, False), ((7, 20), 10, False), ((2, 1), 10, True)]
)
def test_prior_matches_the_equations(bands, window, frobenius):
    rng = np.random.default_rng(0)
    x, y = (rng.gamma(1.5, size=(27, 33, count)) for count in bands)
    expected = direct_prior(x, y, window, 5, frobenius=frobenius)
    assert_allclose(hcdjax.affinity_prior(x, y, window, 5, frobenius=frobenius), expected, atol=1e-3)


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_the_width_follows_the_neighbour_share(share, rng):
    x, y, valid = rng.gamma(1.5, size=(13, 14, 1)), rng.gamma(1.5, size=(13, 14, 3)), rng.random((13, 14)) > 0.05
    alpha = hcdjax.affinity_prior(x, y, 8, 4, valid, neighbour_share=share)
    assert_allclose(alpha, direct_prior(x, y, 8, 4, valid, share=share), atol=2e-3)


@given(seeds, st.floats(0, 0.9))
def test_invalid_pixels_take_no_part(seed, missing):
    rng = np.random.default_rng(seed)
    x, y, valid = rng.normal(size=(11, 14, 1)), rng.normal(size=(11, 14, 3)), rng.random((11, 14)) > missing
    alpha = hcdjax.affinity_prior(np.where(valid[..., None], x, np.nan), y, 8, 4)
    assert_allclose(alpha, direct_prior(x, y, 8, 4, valid), atol=2e-3)


@given(seeds, st.floats(0.01, 100), st.floats(-5, 5))
def test_prior_is_symmetric_and_blind_to_gain_and_offset(seed, gain, offset):
    x, y = np.random.default_rng(seed).normal(size=(2, 11, 14, 3))
    assert_allclose(hcdjax.affinity_prior(y, gain * x + offset, 8, 4), hcdjax.affinity_prior(x, y, 8, 4), atol=1e-3)


def test_toy_example_singles_out_the_changed_pixels():
    """Four blocks of cover, as in the paper's figure; a few pixels of each turn into another cover."""
    rng = np.random.default_rng(0)
    earlier = np.kron([[0, 1], [2, 3]], np.ones((4, 4), int))
    later = earlier.copy()
    later[3:5, 3:5] = later[3:5, 3:5][::-1, ::-1]
    radar = np.log(np.array([1.0, 4, 16, 64])[earlier] * rng.gamma(50, 1 / 50, (8, 8)))
    optical = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])[later] + rng.normal(0, 0.03, (8, 8, 3))
    alpha = np.asarray(hcdjax.affinity_prior(radar, optical, window=8, stride=8))
    assert alpha[earlier != later].min() > alpha[earlier == later].max()


def test_constant_and_tiny_images():
    assert_allclose(hcdjax.affinity_prior(np.ones((3, 4)), np.zeros((3, 4, 2))), 0)
    with pytest.raises(ValueError, match="of one size"):
        hcdjax.affinity_prior(np.ones((3, 4)), np.ones((4, 3)))


def test_crossmodal_distance_matches_its_cubic_definition():
    rng = np.random.default_rng(0)
    a, b = direct_affinity(rng.normal(size=(40, 3))), direct_affinity(rng.normal(size=(40, 5)))
    expected = np.linalg.norm(a[:, None] - b[None], axis=-1) / np.sqrt(40)
    assert_allclose(hcdjax.crossmodal_distance(a, b), expected, atol=1e-5)
    assert np.isfinite(jax.grad(lambda a: hcdjax.crossmodal_distance(a, a).sum())(a)).all()


@pytest.mark.parametrize("bands", [1, 3, 7])
@pytest.mark.parametrize("odd", [0, 1, 20, 99, 100, 101, 200])
def test_prior_on_flat_ground_with_a_few_odd_pixels(bands, odd):
    """Equal pixels would all round the same way, and an outlier widens the bracket of the search."""
    rng = np.random.default_rng(odd)
    x = np.where(rng.permutation(400).reshape(20, 20, 1) < odd, *rng.normal(size=(2, bands)) + 100)
    y = rng.normal(size=(20, 20, 1))
    assert_allclose(hcdjax.affinity_prior(x, y), direct_prior(x, y, 20, 5), atol=1e-3)
