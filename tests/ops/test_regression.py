import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge

from hcdjax.ops.regression import Regression, Spread


def test_regression_and_spread_match_libraries(rng):
    x, y, weights = rng.normal(size=(200, 3)), rng.normal(size=(200, 2)), rng.random(200)
    fit = Regression.draw(jax.random.key(0), x, weights, 5).fit(x, y, weights, 0.01)
    basis = np.hstack([np.tanh(x @ fit.directions + fit.offsets) * np.sqrt(48 / 5), x])
    assert_allclose(fit(x), Ridge(0.01 * weights.sum()).fit(basis, y, weights).predict(basis), atol=1e-4)

    covariance = np.cov(x.T, aweights=weights, ddof=0)
    covariance += (0.5**2 + 0.1 * np.trace(covariance) / 3) * np.eye(3)
    distance = cdist(x, [np.average(x, 0, weights)], "mahalanobis", VI=np.linalg.inv(covariance))[:, 0]
    assert_allclose(Spread.of(x, weights, 0.5).squared_distance(x), distance**2 / 3, atol=1e-4)
