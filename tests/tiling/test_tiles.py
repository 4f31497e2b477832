import jax
import pytest
from numpy.testing import assert_allclose

from hcdjax.networks.layers import max_pool, upsample
from hcdjax.ops.filters import blur
from hcdjax.tiling.tiles import in_blocks


@pytest.mark.parametrize("shape", [(129, 130), (241, 357), (256, 471)])
def test_blocks_give_the_values_of_the_whole_up_to_its_edges(shape, rng):
    def local(image):
        blurred = blur(image, 1.0)[None]
        return {"pooled": upsample(max_pool(blurred), blurred)[0], "flat": blurred[0, ..., 0]}

    image = rng.random((*shape, 2), "float32")
    found = jax.jit(lambda image: in_blocks(local, image, halo=4, stride=2))(image)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), found, jax.jit(local)(image))
