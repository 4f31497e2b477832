import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize
from scipy.spatial.distance import cdist

from hcdjax.corrections import gaussian_process
from hcdjax.ops.kinds import principal_axes

KERNEL = gaussian_process.Kernel.of(axes=2, side=100)


def places(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.float32(np.hstack([rng.normal(0, 0.6, (count, 7)), rng.uniform(-50, 50, (count, 2))]))


def plain_kernel(a, b):
    parts = zip(gaussian_process.VARIANCES, KERNEL.rates, strict=True)
    gaussians = sum(v * np.exp(-cdist(a * rates, b * rates, "sqeuclidean") / 2) for v, rates in parts)
    return gaussians + (a * KERNEL.slopes) @ (b * KERNEL.slopes).T


def dual_shift(asked, margins, changed, at):
    """The same problem through its dual, which is non-negative least squares."""
    signs, wanted = (
        np.where(changed, 1, -1),
        np.where(changed, gaussian_process.CHANGED, gaussian_process.UNCHANGED) - margins,
    )
    root = np.linalg.cholesky(
        np.outer(signs, signs) * plain_kernel(asked, asked) + gaussian_process.NOISE * np.eye(len(asked))
    )
    return plain_kernel(at, asked) @ (signs * optimize.nnls(root.T, np.linalg.solve(root, signs * wanted))[0])


@pytest.mark.parametrize("threshold", [0.2, 0.5])
def test_margins(threshold):
    scores = np.float32([0, threshold / 2, threshold, (1 + threshold) / 2, 1, np.nan])
    assert_allclose(gaussian_process.margin(scores, threshold), [-1, -0.5, 0, 0.5, 1, np.nan], atol=1e-6)
    assert_allclose(gaussian_process.score_of(np.float32([-3, -0.5, 0, 0.5, 3, np.nan]), threshold), scores, atol=1e-6)


def test_a_threshold_at_either_end_keeps_its_map():
    scores = np.float32([0, 0.5, 1])
    assert (gaussian_process.margin(scores, 0.0).tolist(), gaussian_process.margin(scores, 1.0).tolist()) == (
        [0, 0.5, 1],
        [-1, -0.5, 0],
    )


@pytest.mark.parametrize(("sigma", "step"), [(1.5, 1), (10.0, 4)])
def test_local_means_leave_gaps_out(sigma, step):
    rng, inner = (
        np.random.default_rng(0),
        np.s_[
            gaussian_process.REACH : -gaussian_process.REACH : step,
            gaussian_process.REACH : -gaussian_process.REACH : step,
        ],
    )
    image, valid = rng.random((81, 90, 2)), rng.random((81, 90, 1)) > 0.3
    sums = [
        ndimage.gaussian_filter(x, sigma, axes=(0, 1), radius=int(np.ceil(3 * sigma)))
        for x in (image * valid, 1.0 * valid)
    ]
    means = gaussian_process.local_means(
        np.where(valid, image, np.nan).transpose(2, 0, 1), valid[..., 0], [sigma], step
    )
    means = means[0].transpose(1, 2, 0)
    assert_allclose(means, (sums[0] / sums[1])[inner], atol=1e-5)


def test_principal_axes_are_the_main_ones_half_whitened():
    rng = np.random.default_rng(0)
    pixels = rng.normal(0, [9, 4, 1, 0.1], (50_000, 4)) @ np.linalg.qr(rng.normal(size=(4, 4)))[0]
    assert_allclose(np.cov((pixels @ principal_axes(pixels)).T), np.diag([1, 4, 9]) / 14, atol=0.01)


def test_the_kernel():
    a, b = places(30), places(7, 1)
    assert_allclose(KERNEL(a, b), plain_kernel(a, b), atol=1e-4)
    assert_allclose(KERNEL.diagonal(a), plain_kernel(a, a).diagonal(), atol=1e-5)


@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-3), (25, 1e-3), (400, 0.03)])
def test_the_shift_solves_its_problem(count, tolerance):
    """400 answers are more than there are centres, and lie close enough for those to span them."""
    asked, at = (places(n, seed) * np.float32(0.1 if count > 100 else 1) for seed, n in enumerate((count, 1500)))
    margins, changed = np.tanh(asked[:, 0]), asked[:, 1] < 0.02
    posterior = gaussian_process.condition(KERNEL, asked, margins, changed)
    assert len(posterior.centres) <= gaussian_process.MOST_CENTRES
    assert_allclose(posterior.effects(at)[0], dual_shift(asked, margins, changed, at), atol=tolerance)


def test_answers_that_confirm_a_sure_map_change_nothing():
    posterior = gaussian_process.condition(KERNEL, places(2), np.array([0.95, -0.95]), np.array([True, False]))
    assert not posterior.effects(places(50, 1))[0].any()


def test_a_far_twin_follows_an_answer_unless_another_twin_denies_it():
    near, far, further = np.float32([[0] * 7 + [x, x] for x in (0, 200, -200)])[:, None]
    sure = np.float32([-1])
    alone = gaussian_process.condition(KERNEL, near, sure, np.array([True]))
    assert alone.effects(far)[0] + sure < 0
    assert_allclose(alone(far, sure), gaussian_process.TWIN_MARGIN, atol=1e-3)
    denied = gaussian_process.condition(KERNEL, np.vstack([near, further]), sure.repeat(2), np.array([True, False]))
    assert (denied(near, sure) > 0, denied(far, sure) < 0) == (True, True)


def test_suggestions_go_to_doubtful_common_ground_that_no_answer_covers():
    covers = 2.5 * np.eye(9, dtype=np.float32)[1:6]
    sizes, margins = [60, 40, 3, 100, 20], [0.05, -0.05, 0.0, -1.5, 0.05]
    cover = np.repeat(range(5), sizes)

    def suggested(asked):
        return cover[
            gaussian_process.most_informative(KERNEL, covers[cover], np.float32(margins)[cover], asked, 2)
        ].tolist()

    assert (suggested(covers[:0]), suggested(covers[:1])) == ([0, 1], [1, 4])
