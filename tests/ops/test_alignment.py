import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from hcdjax.data.datasets.simulated import simulate
from hcdjax.ops.alignment import PEAK_SIGMA, Field, correlate, estimate_shift, fit_field

OPTICAL, RADAR, _ = simulate(200, 200)
estimate = jax.jit(estimate_shift)


@given(st.floats(-50, 50), st.floats(-50, 50))
def test_a_shift_between_sensors_is_found_to_a_fraction_of_a_pixel(rows, cols):
    found = estimate(OPTICAL, ndimage.shift(RADAR, (rows, cols, 0), order=1, cval=np.nan))
    assert_allclose(found.offset, (rows, cols), atol=0.3)
    assert found.confidence > 8


def test_the_sign_of_an_edge_does_not_matter_and_unrelated_images_get_no_confidence():
    assert_allclose(estimate(OPTICAL, -RADAR).confidence, estimate(OPTICAL, RADAR).confidence, rtol=1e-3)
    assert estimate(OPTICAL, RADAR[::-1]).confidence < 5.5


def test_correlation_matches_scipy():
    rng = np.random.default_rng(0)
    reference, moving = (rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)) for n in (10, 30))
    direct = signal.correlate(moving, reference, "valid", "direct").real
    broad, count = (
        ndimage.gaussian_filter(x, PEAK_SIGMA, mode="constant", truncate=3) for x in (direct, 1 + 0 * direct)
    )
    assert_allclose(correlate(reference, moving), direct - broad / count, atol=1e-3)


def test_a_field_follows_the_majority_of_its_nodes():
    nodes = np.linspace(0, 400, 9)
    truth = np.stack(np.meshgrid(10 * np.sin(nodes / 150), nodes / 40 - 5), axis=-1)
    wrong = np.random.default_rng(0).random((9, 9, 1)) < 0.2
    start = Field(np.zeros(2), 0 * truth, nodes, nodes, np.array(140.0))
    field = fit_field(start, np.where(wrong, 40.0, truth), np.ones((9, 9)), 4.0)
    assert np.abs(field(nodes, nodes) - truth).mean() < 0.2
