import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hcdjax.networks.layers import MLP, Conv, dropout


def test_dropout_masks_have_the_rate_and_are_independent():
    draws = [(0, 0), (0, 1), (1, 0)]
    masks = np.stack(
        [dropout(jnp.ones(200_000), 0.2, jax.random.fold_in(jax.random.key(0), seed), layer) for seed, layer in draws]
    )
    assert_allclose(masks.mean(axis=1), 1, atol=0.005)
    assert_allclose((masks == 0).mean(axis=1), 0.2, atol=0.005)
    assert_allclose(np.corrcoef([*masks, np.roll(masks[0], 1)]), np.eye(4), atol=0.01)


@pytest.mark.parametrize("network", [Conv(2), MLP((2,))], ids=["Conv", "MLP"])
def test_a_long_sum_of_a_biass_gradient_does_not_stall_in_bfloat16(network):
    images = jnp.ones((1, 64, 64, 2), jnp.bfloat16)
    params = jax.tree.map(lambda x: x.astype(jnp.bfloat16), network.init(jax.random.key(0), images.astype(jnp.float32)))
    weights = jax.random.uniform(jax.random.key(1), images.shape)
    gradient = jax.jit(jax.grad(lambda params: (network.apply(params, images).astype(jnp.float32) * weights).sum()))(
        params
    )
    assert_allclose(np.float32(jax.tree.leaves(gradient)[0]), weights.sum(axis=(0, 1, 2)), rtol=0.01)
