from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from hcdjax.ops.recompute import recomputed


def test_a_recomputed_function_has_the_same_gradient_in_less_memory(rng):
    def network(x, scale):
        for _ in range(6):
            x = jnp.tanh(scale * x @ weights)
        return x, None

    def gradient(call):
        def loss(x):
            for _ in range(6):
                x = call(x, 0.15)[0]
            return x.sum()

        compiled = jax.jit(jax.grad(loss)).lower(x).compile()
        return compiled(x), compiled.memory_analysis().temp_size_in_bytes

    weights = rng.normal(size=(64, 64)).astype(np.float32)
    x = rng.normal(size=(512, 64)).astype(np.float32)
    (expected, kept), (found, held) = gradient(network), gradient(partial(recomputed, network))
    assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert np.abs(expected).max() > 0
    assert held < kept / 2


def test_a_recomputed_function_has_a_forward_mode_and_keeps_its_auxiliary_values():
    def function(x, count):
        return jnp.sin(x), count + 1

    (value, count), (tangent, _) = jax.jvp(lambda x: recomputed(function, x, jnp.int32(3)), (0.5,), (2.0,))
    assert_allclose([value, tangent, count], [np.sin(0.5), 2 * np.cos(0.5), 4], rtol=1e-6)
