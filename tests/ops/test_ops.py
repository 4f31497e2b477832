from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, special
from scipy.spatial.distance import cdist
from skimage.filters import threshold_otsu
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import Ridge
from sklearn.mixture import GaussianMixture

from hcdjax.config import THRESHOLD_RULES
from hcdjax.networks.layers import dropout
from hcdjax.ops import filters, thresholds
from hcdjax.ops.convolution import convolve, plain_convolve
from hcdjax.ops.crf import dense_crf
from hcdjax.ops.difference import difference_image, distance_range
from hcdjax.ops.regression import Regression, Spread


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("height", "width", "size", "inputs", "outputs"),
    [
        (7, 10, 3, 2, 5),
        (7, 10, 3, 5, 2),
        (7, 10, 9, 3, 1),
        (48, 52, 3, 16, 17),  # Large enough for Winograd's algorithm.
        (49, 51, 3, 20, 16),
        (50, 49, 3, 20, 3),
        (50, 49, 3, 3, 20),
    ],
)
def test_convolution_and_its_gradients_match_lax(rng, height, width, size, inputs, outputs):
    shapes = (2, height, width, inputs), (size, size, inputs, outputs), (2, height, width, outputs)
    images, kernel, cotangent = (rng.normal(size=shape).astype(np.float32) for shape in shapes)

    @partial(jax.jit, static_argnums=0)
    def results(function, images, kernel):
        value, pullback = jax.vjp(function, images, kernel)
        return value, *pullback(cotangent)

    for ours, theirs in zip(results(convolve, images, kernel), results(plain_convolve, images, kernel), strict=True):
        assert_allclose(ours, theirs, atol=3e-5 * np.abs(theirs).max())


def test_crf_matches_the_exact_mean_field(rng):
    """The bilateral sum is a quadrature: within 0.01 on average, and 99% of the labels."""
    regions = ndimage.gaussian_filter(rng.normal(size=(34, 47)), 5) > 0
    bands = regions[..., None] * [0.5, -0.3, 0.2] + rng.normal(0, 0.04, (34, 47, 3))
    score = (0.35 + 0.3 * regions + rng.normal(0, 0.15, regions.shape)).clip(0.02, 0.98)
    valid = rng.random(regions.shape) > 0.1

    spatial = np.exp(-cdist(*[np.argwhere(valid)] * 2, "sqeuclidean") / (2 * 10**2))
    bilateral = spatial * np.exp(-cdist(*[bands[valid]] * 2, "sqeuclidean") / (2 * 0.1**2))
    pairwise = sum(k / np.sqrt(np.outer(k.sum(1), k.sum(1))) for k in (spatial, bilateral))
    belief = unary = np.stack([1 - score[valid], score[valid]], axis=1)
    for _ in range(5):
        belief = special.softmax(np.log(unary) - pairwise @ belief[:, ::-1], axis=1)

    ours = np.asarray(dense_crf(score, bands, valid))
    assert np.abs(ours[valid] - belief[:, 1]).mean() < 0.01
    assert np.mean((ours[valid] > 0.5) == (belief[:, 1] > 0.5)) > 0.99
    assert np.isnan(ours[~valid]).all()


def test_local_mean_matches_scipy(rng):
    image, valid = rng.normal(size=(12, 15)), rng.random((12, 15)) > 0.3
    total, count = (ndimage.gaussian_filter(valid * x, 2, mode="constant", truncate=3) for x in (image, 1.0))
    assert_allclose(filters.local_mean(image[..., None], valid, 2.0)[..., 0], total / count, atol=1e-5)


def test_total_variation_matches_scikit_image_and_stops_at_gaps(rng):
    image, valid = rng.normal(size=(20, 25)) + 2 * (np.arange(25) > 12), np.ones((20, 25), bool)
    valid[:, 20:] = False
    expected = denoise_tv_chambolle(image[:, :20], 0.6, eps=1e-12, max_num_iter=3000)
    assert_allclose(filters.total_variation(image, valid, 0.6, 400)[:, :20], expected, atol=5e-3)


def test_regression_and_spread_match_libraries(rng):
    x, y, weights = rng.normal(size=(200, 3)), rng.normal(size=(200, 2)), rng.random(200)
    fit = Regression.draw(jax.random.key(0), x, weights, 5).fit(x, y, weights, 0.01)
    basis = np.hstack([np.tanh(x @ fit.directions + fit.offsets) * np.sqrt(48 / 5), x])
    assert_allclose(fit(x), Ridge(0.01 * weights.sum()).fit(basis, y, weights).predict(basis), atol=1e-4)

    covariance = np.cov(x.T, aweights=weights, ddof=0)
    covariance += (0.5**2 + 0.1 * np.trace(covariance) / 3) * np.eye(3)
    distance = cdist(x, [np.average(x, 0, weights)], "mahalanobis", VI=np.linalg.inv(covariance))[:, 0]
    assert_allclose(Spread.of(x, weights, 0.5).squared_distance(x), distance**2 / 3, atol=1e-4)


def two_humps(seed, share):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(20_000) < share, rng.normal(0.6, 0.1, 20_000), rng.normal(0.2, 0.05, 20_000)).clip(0, 1)


@given(st.integers(0, 1000), st.floats(0.05, 0.6))
def test_otsu_splits_as_scikit_image_does(seed, share):
    scores = two_humps(seed, share)
    ours = thresholds.otsu(thresholds.histogram(np.append(scores, np.nan)))
    assert np.mean((scores > ours) != (scores > threshold_otsu(scores, 1024))) < 1e-3


def test_mixture_decides_as_scikit_learn_does():
    scores = two_humps(0, 0.1)
    mixture = GaussianMixture(2, tol=1e-7, random_state=0).fit(scores[:, None])
    changed = mixture.predict(scores[:, None]) == mixture.means_.argmax()
    assert np.mean((scores > thresholds.mixture(thresholds.histogram(scores))) != changed) < 1e-3


def test_knee_finds_a_small_shelf_and_no_false_one(rng):
    tail = 0.1 + rng.exponential(0.04, 100_000)
    assert np.mean(tail > thresholds.knee(thresholds.histogram(tail))) < 0.01
    assert np.mean(tail > thresholds.otsu(thresholds.histogram(tail))) > 0.1
    shelf = rng.uniform(0.35, 0.9, 3000)
    cut = thresholds.knee(thresholds.histogram(np.append(tail, shelf)))
    assert np.mean(tail > cut) < 0.01
    assert np.mean(shelf > cut) > 0.9


@pytest.mark.parametrize("rule", THRESHOLD_RULES)
@pytest.mark.parametrize("value", [0.0, 0.3, 1.0])
def test_equal_scores_flag_nothing(rule, value):
    assert value <= getattr(thresholds, rule)(thresholds.histogram(jnp.full(10, value))) <= 1


def test_difference_image_clips_stretches_and_averages(rng):
    distances = rng.gamma(1, size=(20, 30, 2))
    clipped = np.minimum(distances, distances.mean((0, 1)) + 3 * distances.std((0, 1)))
    expected = ((clipped - clipped.min((0, 1))) / np.ptp(clipped, (0, 1))).mean(axis=-1)
    assert_allclose(difference_image(distances, distance_range(distances)), expected, atol=1e-5)


def test_dropout_masks_have_the_rate_and_are_independent():
    draws = [(0, 0), (0, 1), (1, 0)]
    masks = np.stack(
        [dropout(jnp.ones(200_000), 0.2, jax.random.fold_in(jax.random.key(0), seed), layer) for seed, layer in draws]
    )
    assert_allclose(masks.mean(axis=1), 1, atol=0.005)
    assert_allclose((masks == 0).mean(axis=1), 0.2, atol=0.005)
    assert_allclose(np.corrcoef([*masks, np.roll(masks[0], 1)]), np.eye(4), atol=0.01)
