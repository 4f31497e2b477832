import numpy as np
from numpy.testing import assert_allclose

from hcdjax.ops.difference import difference_image, distance_range


def test_difference_image_clips_stretches_and_averages(rng):
    distances = rng.gamma(1, size=(20, 30, 2))
    clipped = np.minimum(distances, distances.mean((0, 1)) + 3 * distances.std((0, 1)))
    expected = ((clipped - clipped.min((0, 1))) / np.ptp(clipped, (0, 1))).mean(axis=-1)
    assert_allclose(difference_image(distances, distance_range(distances)), expected, atol=1e-5)
