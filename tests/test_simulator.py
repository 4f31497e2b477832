import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from hcdjax.simulator import simulate_pair


@pytest.fixture(scope="module")
def pairs():
    return [simulate_pair(seed, 96) for seed in range(60)]


def test_a_pair_depends_on_its_seed_alone(pairs):
    for again, first in zip(simulate_pair(7, 96), pairs[7], strict=True):
        assert_array_equal(again, first)
    assert len({pair.after.tobytes() for pair in pairs}) == len(pairs)


def test_pairs_are_finite_and_of_many_kinds(pairs):
    assert all(np.isfinite(image).all() and image.dtype == np.float32 for pair in pairs for image in pair[:2])
    assert len({(pair.before.shape[2], pair.after.shape[2]) for pair in pairs}) > 5
    shares = [pair.truth.mean() for pair in pairs]
    assert (min(shares), max(shares) > 0.3, 0.03 < np.median(shares) < 0.25) == (0, True, True)


def test_the_truth_marks_ground_that_a_line_between_the_dates_fits_badly(pairs):
    def contrast(before, after, truth):
        x, y = (ndimage.gaussian_filter(image, (1, 1, 0)).reshape(truth.size, -1) for image in (before, after))
        x, changed = np.column_stack([x, np.ones(truth.size)]), truth.ravel()
        errors = ((y - x @ np.linalg.lstsq(x[~changed], y[~changed])[0]) ** 2).sum(axis=1)
        return errors[changed].mean() / errors[~changed].mean()

    assert np.median([contrast(*pair) for pair in pairs if pair.truth.any()]) > 3
