import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from hcdjax.networks.layers import dropout


def test_dropout_masks_have_the_rate_and_are_independent():
    draws = [(0, 0), (0, 1), (1, 0)]
    masks = np.stack(
        [dropout(jnp.ones(200_000), 0.2, jax.random.fold_in(jax.random.key(0), seed), layer) for seed, layer in draws]
    )
    assert_allclose(masks.mean(axis=1), 1, atol=0.005)
    assert_allclose((masks == 0).mean(axis=1), 0.2, atol=0.005)
    assert_allclose(np.corrcoef([*masks, np.roll(masks[0], 1)]), np.eye(4), atol=0.01)
