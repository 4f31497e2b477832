from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hcdjax.ops.convolution import convolve, plain_convolve


@pytest.mark.parametrize(
    ("height", "width", "size", "inputs", "outputs"),
    [
        (7, 10, 3, 2, 5),
        (7, 10, 3, 5, 2),
        (7, 10, 9, 3, 1),
        (16, 16, 3, 100, 101),  # Enough work for Winograd's algorithm.
        (49, 51, 3, 40, 30),  # Its larger blocks.
        (160, 161, 3, 2, 3),  # Image by image.
        (50, 49, 3, 20, 3),
        (50, 49, 3, 3, 20),
    ],
)
def test_convolution_and_its_gradients_match_lax(rng, height, width, size, inputs, outputs):
    shapes = (2, height, width, inputs), (size, size, inputs, outputs), (2, height, width, outputs)
    images, kernel, cotangent = (rng.normal(size=shape).astype(np.float32) for shape in shapes)

    @partial(jax.jit, static_argnums=0)
    def results(function, images, kernel):
        value, pullback = jax.vjp(function, images, kernel)
        return value, *pullback(cotangent)

    for ours, theirs in zip(results(convolve, images, kernel), results(plain_convolve, images, kernel), strict=True):
        assert_allclose(ours, theirs, atol=3e-5 * np.abs(theirs).max())


@pytest.mark.parametrize(
    "transform",
    [
        lambda f, x, k: jax.jacfwd(lambda k: f(x[0], k))(k[0]),
        lambda f, x, k: jax.hessian(lambda k: f(x[0], k))(k[0]),
        lambda f, x, k: jax.grad(lambda x: (jax.grad(f, 1)(x, k[0]) ** 2).sum())(x[0]),
        lambda f, x, k: jax.grad(lambda k: jax.vmap(f, (0, None))(x, k).sum())(k[0]),
        lambda f, x, k: jax.grad(lambda x: jax.vmap(f, (None, 0))(x, k).sum())(x[0]),
        lambda f, x, k: jax.vmap(jax.grad(f, (0, 1)))(x, k),
        lambda f, x, k: jax.grad(lambda k: jax.vmap(lambda x: jax.jvp(lambda x: f(x, k), (x,), (x,))[1])(x).sum())(
            k[0]
        ),
        lambda f, x, k: jax.grad(lambda k: jax.lax.map(lambda x: jax.checkpoint(f)(x, k), x).sum())(k[0]),
    ],
    ids=["forward", "hessian", "twice", "shared kernel", "shared images", "batched", "of a batched tangent", "scan"],
)
def test_transformations_compose_as_for_lax(transform, rng):
    images, kernels = (rng.normal(size=shape).astype(np.float32) for shape in ((2, 1, 4, 5, 2), (2, 3, 3, 2, 1)))
    ours, theirs = (
        jax.jit(partial(transform, lambda x, k, each=each: jax.numpy.sin(each(x, k)).sum()))(images, kernels)
        for each in (convolve, plain_convolve)
    )
    jax.tree.map(partial(assert_allclose, rtol=1e-3, atol=1e-3), ours, theirs)
