"""How far a function of a pair looks, which is measured so that a halo that is too small leaves no seams."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hcdjax.pair import Pair
from hcdjax.tiling.tiles import Arrays
from hcdjax.tiling.window import Window

MARGIN = 96  # A function that looks further than this beyond its declared halo is taken to see the whole tile.
CENTRE = 32  # The side of the block that is disturbed. It covers every phase of any pooling.
STRIDE_FACTORS = 1, 2, 3, 4, 5, 8, 16, 32
NOT_LOCAL = (
    "The method's score depends on the tile that a pixel lies in, as with GroupNorm, attention, or noise at inference. "
    "No halo can hide that, so tiles show seams. Use local layers, or raise config.tile above the scene's size."
)
NOT_CHECKED = (
    "The method's halo cannot be checked, since its output is constant or not finite under random weights. "
    "If it looks further than its `halo`, tiles show seams."
)
logger = logging.getLogger(__name__)


class Reach(NamedTuple):
    """Attributes:
    halo: How far the function looks, in pixels.
    stride: It gives the same values only under shifts by multiples of this, as with pooling.
    is_local: Whether those two are known to hold. None means that nobody has checked.
    doubt: A warning, if they are known not to hold.
    """

    halo: int = 0
    stride: int = 1
    is_local: bool | None = None
    doubt: str = ""


def checked_reach(function: Callable[[Any, Pair], Arrays], shared: Any, bands: tuple[int, int], reach: Reach) -> Reach:
    """The declared `reach` of `function(shared, pair)`, widened as far as it has to be.

    Only the shapes of `shared` are read, so it may be traced, and weights that start at zero hide nothing.
    """
    if reach.is_local is not None:
        return reach
    leaves, layout = jax.tree.flatten(shared)
    types = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    with ThreadPoolExecutor(1) as thread:  # A new thread is outside any trace of the caller's.
        return thread.submit(_measured, function, layout, types, bands, reach).result()


@lru_cache(maxsize=16)
def _measured(function: Any, layout: Any, types: tuple[Any, ...], bands: tuple[int, int], declared: Reach) -> Reach:
    """Disturbs the centre of a random pair to find the halo, and shifts the pair to find the stride."""
    rng, unit = np.random.default_rng(0), math.lcm(CENTRE, declared.stride)
    side = math.ceil((2 * (declared.halo + MARGIN) + CENTRE) / unit) * unit
    start = (side - CENTRE) // 2
    centre = Window(start, start, CENTRE, CENTRE).slices
    shared, compiled = layout.unflatten([_stand_in(rng, *each) for each in types]), jax.jit(function)

    def evaluate(image: np.ndarray) -> np.ndarray:
        pair = Pair(image[..., : bands[0]], image[..., bands[0] :], np.ones((side, side), bool))
        # Faster convolutions would spread their rounding errors.
        with jax.default_matmul_precision("highest"), jax.debug_nans(False):
            maps = jax.device_get(compiled(shared, pair))
        scored = maps.keys() & {"score", "distances"} or maps.keys()
        return np.dstack([maps[name].astype(np.float32) for name in sorted(scored)])

    image = rng.uniform(-1, 1, (side, side, sum(bands))).astype(np.float32)
    disturbed, expected = image.copy(), evaluate(image)
    disturbed[centre] = 2 - image[centre]
    size = np.abs(expected).max()
    affected = np.argwhere(np.abs(evaluate(disturbed) - expected) > 1e-6 * size)[:, :2]
    if not len(affected):
        logger.warning("%s", NOT_CHECKED)
        return declared._replace(is_local=False, doubt=NOT_CHECKED)
    halo = int(max(start - affected.min(), affected.max() + 1 - start - CENTRE))

    def shifts_along(stride: int) -> bool:
        shifted = np.roll(evaluate(np.roll(image, (stride, stride), (0, 1))), (-stride, -stride), (0, 1))
        return bool(np.abs(shifted - expected)[centre].max() <= 1e-4 * size)

    strides = (factor * declared.stride for factor in STRIDE_FACTORS if halo + factor * declared.stride < start)
    if not (stride := next(filter(shifts_along, strides), 0)):
        logger.warning("%s", NOT_LOCAL)
        return declared._replace(is_local=False, doubt=NOT_LOCAL)
    if halo <= declared.halo and stride == declared.stride:
        return declared._replace(is_local=True)
    found = Reach(math.ceil(max(halo, declared.halo) / stride) * stride, stride, True)
    logger.warning(
        "The method's halo=%d and align=%d are too small for it, and would leave seams. halo=%d and align=%d are used.",
        *declared[:2],
        *found[:2],
    )
    return found


def _stand_in(rng: np.random.Generator, shape: tuple[int, ...], dtype: Any) -> Any:
    """Kernels keep a signal's size, and vectors are positive, since they may be variances."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0), shape)
    if not jnp.issubdtype(dtype, jnp.floating):
        return np.ones(shape, dtype)
    if math.prod(shape) == max(shape, default=1):
        return rng.uniform(0.3, 0.7, shape).astype(dtype)
    return rng.normal(0, math.prod(shape[:-1]) ** -0.5, shape).astype(dtype)
