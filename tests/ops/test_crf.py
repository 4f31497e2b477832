import numpy as np
from scipy import ndimage, special
from scipy.spatial.distance import cdist

from hcdjax.ops.crf import dense_crf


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
