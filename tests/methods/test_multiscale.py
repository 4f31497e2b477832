import jax
import numpy as np
from numpy.testing import assert_allclose

import hcdjax
from hcdjax.pair import Pair
from hcdjax.pipeline import prior
from tests.ops.test_affinity import direct_prior


def test_multiscale_prior_averages_its_scales_and_is_cached(monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 60, 60, 1)).astype(np.float32)
    pair, config = (
        Pair(x, y, np.ones((60, 60), bool)),
        hcdjax.load_config("prior", {"prior.scales": "(1,10),(2,10)"}),
    )
    halves = (image.reshape(30, 2, 30, 2, 1).mean(axis=(1, 3)) for image in (x, y))
    coarse = jax.image.resize(direct_prior(*halves, 10, 5), (60, 60), "linear")
    alpha = prior.cached_prior(pair, config.prior)
    # Near the edge, windows that hang over it count too.
    assert_allclose(alpha[12:48, 12:48], ((direct_prior(x, y, 10, 5) + coarse) / 2)[12:48, 12:48], atol=1e-3)
    assert np.isfinite(alpha).all()

    monkeypatch.setattr(prior, "scene_prior", lambda *_: np.zeros(1))
    assert_allclose(prior.cached_prior(pair, config.prior), alpha)
    assert prior.cached_prior(pair._replace(before=y), config.prior).shape == (1,)
