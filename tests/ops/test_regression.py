import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge

from hcdjax.ops.regression import Regression, Spread


def test_regression_and_spread_match_libraries(rng):
    x, y, weights = rng.normal(size=(200, 3)), rng.normal(size=(200, 2)), rng.random(200)
    blank = Regression.draw(rng, x, 5)
    fit = blank.fit(blank.basis(x), y, weights, 0.01)
    basis = np.hstack([np.tanh(x @ fit.directions + fit.offsets) * np.sqrt(48 / 5), x])
    for predicted in (fit(x), fit.on_basis(basis), jax.jit(Regression.__call__)(fit, x)):
        assert_allclose(predicted, Ridge(0.01 * weights.sum()).fit(basis, y, weights).predict(basis), atol=1e-4)

    covariance = np.cov(x.T, aweights=weights, ddof=0)
    covariance += (0.5**2 + 0.1 * np.trace(covariance) / 3) * np.eye(3)
    distance = cdist(x, [np.average(x, 0, weights)], "mahalanobis", VI=np.linalg.inv(covariance))[:, 0]
    for squared_distance in (Spread.squared_distance, jax.jit(Spread.squared_distance)):
        assert_allclose(squared_distance(Spread.of(x, weights, 0.5), x), distance**2 / 3, atol=1e-4)
