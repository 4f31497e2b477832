"""The default method's fit, on samples that are drawn from its own model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from hcdjax.methods.cross_prediction.fit import PixelSample, Settings, fit
from hcdjax.methods.cross_prediction.model import NEVER, Unchanged, evidence
from tests.tiling.test_devices import is_at_full_precision, lowered

COUNT = 3000
LOOKS = np.array([(-3.0, -3.0, -2.0), (3.0, 2.5, 3.0), (3.0, -3.0, 0.0), (-3.0, 3.0, 0.5)])
LIGHT = np.array([(0.6, -0.3), (0.5, 0.0), (0.0, 0.4)])
SETTINGS = Settings(*np.float32([5, 0.2, 1, 1.25, 0.7, 0.5, 1.4, 1, 0]))
DIRECTIONS = np.random.default_rng(1).standard_normal((2, 32, 3), np.float32)


def drawn(kinds):
    """A sample, and each place's kind from 1."""
    rng = np.random.default_rng(kinds)
    labels = rng.choice(1 + kinds, COUNT, p=[1 - 0.05 * kinds, *[0.05] * kinds])
    x, places = rng.normal(size=(3, COUNT)), rng.uniform(-1, 1, (2, COUNT))
    usual = np.stack([np.tanh(x[0]) + 0.3 * x[1], 0.8 * x[1], 0.5 * x[2] - 0.4 * x[0]])
    y = np.where(labels > 0, LOOKS[labels - 1].T, usual) + LIGHT @ places
    bands = np.stack([y, x])[:, :, None] + 0.25 * rng.normal(size=(2, 3, 5, COUNT))
    return PixelSample(*map(np.float32, (bands, np.zeros((2, 5, COUNT)), places, [3, 3]))), labels


@pytest.fixture(scope="module")
def fits():
    """Of 0 to 4 kinds, in one call."""
    samples = jax.tree.map(lambda *each: np.stack(each), *(drawn(kinds)[0] for kinds in range(5)))
    found = jax.jit(jax.vmap(fit, (0, None, None)))(samples, DIRECTIONS, SETTINGS)
    return [jax.tree.map(lambda x, i=i: x[i], found) for i in range(5)]


def weighed(sample, unchanged, kinds, light):
    targets = np.stack([sample.bands[0, :, 0] - light @ sample.places, sample.bands[1, :, 0]])
    errors = targets - jax.vmap(Unchanged.predict)(unchanged, targets[::-1])
    return targets, errors, np.asarray(evidence(unchanged, kinds, targets, errors, sample.roughness[:, 0], 1.25)[0])


@pytest.mark.parametrize("count", range(5))
def test_the_kinds_their_number_and_the_light_are_recovered(count, fits):
    (sample, labels), (unchanged, kinds, light) = drawn(count), fits[count]
    levels = weighed(sample, unchanged, kinds, light)[2] / np.asarray(kinds.cut)[:, None]
    found = np.where(levels.max(axis=0) > 1, levels.argmax(axis=0), -1)
    slots = [np.bincount(found[labels == kind] + 1).argmax() - 1 for kind in range(1, count + 1)]
    assert len(set(slots) - {-1}) == count
    assert np.mean(found == np.array([-1, *slots])[labels]) > 0.98
    assert_allclose(kinds.components.mean[np.array(slots, int)], LOOKS[:count], atol=0.15)
    assert_allclose(light, LIGHT, atol=0.08)


def test_the_evidence_is_that_of_two_gaussians(fits):
    sample, (unchanged, kinds, light) = drawn(1)[0], fits[1]
    alone = kinds._replace(reverse=0 * kinds.reverse, offer=np.where(np.arange(6), NEVER, kinds.offer))
    targets, errors, found = weighed(sample, unchanged, alone, light)

    def density(gaussians, points):
        whitening = np.float64(gaussians.whitening[0])
        return multivariate_normal(gaussians.mean[0], np.linalg.inv(whitening.T @ whitening)).logpdf(points.T)

    ratio = density(kinds.components, targets[0]) - density(unchanged.errors, errors[0])
    assert_allclose(found[0] ** 2 / 2, ratio.clip(0), rtol=1e-3, atol=1e-2)
    assert not found[1:].any()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_fit_lowers_for_accelerators_at_full_precision(platform):
    assert is_at_full_precision(lowered(fit, drawn(0)[0], DIRECTIONS, SETTINGS, platform=platform))
