import jax
import numpy as np
import pytest
from ml_collections import ConfigDict
from numpy.testing import assert_allclose

from hcdjax.training.optimizers import adam

STEPS = np.arange(6)
DECAYS = {"none": np.ones(6), "cosine": (1 + np.cos(np.pi * STEPS / 6)) / 2, "staircase": 0.96 ** (STEPS // 2)}


@pytest.mark.parametrize("clip_norm", [0.0, 1.5])
@pytest.mark.parametrize("decay", DECAYS)
def test_adam_clips_and_decays_as_set(decay, clip_norm, rng):
    settings = {"learning_rate": 0.1, "steps": 6, "decay": decay, "decay_steps": 2, "clip_norm": clip_norm}
    optimizer = adam(ConfigDict(settings))
    state, mean, square = optimizer.init(np.zeros(3)), 0, 0
    for step, gradient in enumerate(rng.normal(size=(6, 3)) * (1 + STEPS[:, None]) / 2, 1):
        with jax.numpy_dtype_promotion("standard"):  # As in a train step.
            update, state = optimizer.update(np.float32(gradient), state)
        gradient = gradient * min(1, (clip_norm or np.inf) / np.linalg.norm(gradient))
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        direction = mean / (1 - 0.9**step) / np.sqrt(square / (1 - 0.999**step))
        assert_allclose(update, -0.1 * DECAYS[decay][step - 1] * direction, atol=1e-5)
