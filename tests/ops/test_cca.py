import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hcdjax

cca = jax.jit(hcdjax.weighted_cca)
gradient = jax.jit(jax.grad(lambda x, y: cca(x, y).total + cca(x, y).correlations.sum(), argnums=(0, 1)))


def related(seed, rows=60):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    return x, x @ rng.normal(size=(3, 4)) + rng.normal(size=(rows, 4)), rng


@given(st.integers(0, 1000))
def test_matches_the_generalised_eigenproblem(seed):
    x, y, rng = related(seed)
    weights, ridge = rng.random(len(x)), 0.01
    joint = np.cov(np.hstack([x, y]).T, aweights=weights, ddof=0)
    xx, xy, yy = joint[:3, :3] + ridge * np.eye(3), joint[:3, 3:], joint[3:, 3:] + ridge * np.eye(4)
    squares, vectors = scipy.linalg.eigh(xy @ np.linalg.solve(yy, xy.T), xx)
    result = cca(x, y, weights, ridge)
    assert_allclose(result.correlations**2, squares[::-1], atol=1e-4)
    assert_allclose(result.total, squares.sum(), atol=1e-4)
    assert_allclose(np.abs(result.x_weights), np.abs(vectors[:, ::-1]), atol=5e-3)
    u, v = result.project(x, y)
    assert_allclose(np.average(u * v, 0, weights), result.correlations, atol=1e-4)


def test_integer_weights_equal_repeated_rows():
    x, y, rng = related(0)
    counts = rng.integers(0, 4, len(x))
    repeated = cca(x.repeat(counts, axis=0), y.repeat(counts, axis=0))
    for ours, theirs in zip(cca(x, y, 1.0 * counts), repeated, strict=True):
        assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-4)


def test_a_band_that_two_others_determine_is_not_lost_in_the_rounding_of_many_rows():
    """As in radar given as VV, VH and their difference in dB, with eight bits each."""
    x, y, _ = related(0, rows=2**18 + 5)
    y = np.round(y[:, :3] * 20) / 64
    y[:, 2] = y[:, 0] - y[:, 1]
    joint = np.cov(np.hstack([x, y[:, :2]]).T, ddof=0)
    xx, xy, yy = joint[:3, :3], joint[:3, 3:], joint[3:, 3:]
    squares = scipy.linalg.eigh(xy @ np.linalg.solve(yy, xy.T), xx, eigvals_only=True)
    for gains in ([1, 1, 1], [1, 0.7, 1.3], [0.9, 1.1, 0.6]):
        assert_allclose(cca(x, y * gains, ridge=1e-6).correlations ** 2, squares[::-1], atol=1e-3)


@pytest.mark.parametrize("case", ["equal eigenvalues", "duplicate bands", "constant band", "all constant"])
def test_gradient_is_finite_in_degenerate_cases(case):
    x, y, _ = related(0)
    white = np.linalg.qr(x - x.mean(axis=0))[0]
    x, y = {
        "equal eigenvalues": (white, white[:, [0, 1, 2, 2]] * [1, 1, 1, 0]),
        "duplicate bands": (1000 * x[:, [0, 0, 1]], y),
        "constant band": (x, y * [1, 1, 1, 0] + 5),
        "all constant": (0 * x, 0 * y),
    }[case]
    assert all(np.isfinite(part).all() for part in gradient(x, y))


def test_gradient_matches_finite_differences():
    x, y, rng = related(1)
    step = 1e-2 * rng.normal(size=x.shape)
    ends = [cca(x + sign * step, y) for sign in (1, -1)]
    high, low = (end.total + end.correlations.sum() for end in ends)
    assert_allclose((gradient(x, y)[0] * step).sum(), (high - low) / 2, rtol=0.02)
