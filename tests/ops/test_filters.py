import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from hcdjax.ops import filters


def test_local_mean_matches_scipy(rng):
    image, valid = rng.normal(size=(12, 15)), rng.random((12, 15)) > 0.3
    total, count = (ndimage.gaussian_filter(valid * x, 2, mode="constant", truncate=3) for x in (image, 1.0))
    assert_allclose(filters.local_mean(image[..., None], valid, 2.0)[..., 0], total / count, atol=1e-5)


def test_total_variation_matches_scikit_image_and_stops_at_gaps(rng):
    image, valid = rng.normal(size=(20, 25)) + 2 * (np.arange(25) > 12), np.ones((20, 25), bool)
    valid[:, 20:] = False
    expected = denoise_tv_chambolle(image[:, :20], 0.6, eps=1e-12, max_num_iter=3000)
    assert_allclose(filters.total_variation(image, valid, 0.6, 400)[:, :20], expected, atol=5e-3)
