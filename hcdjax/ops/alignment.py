"""The displacement between images of different sensors, from the directions of their edges.

An offset (rows, columns) says where the moving image shows what the reference shows at a pixel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from hcdjax.ops.filters import blur, local_mean

EDGE_SIGMA = 1.0
PEAK_SIGMA = 4.0  # Broader bumps in a correlation come from the lie of the land, not from its edges.


class Shift(NamedTuple):
    offset: Array  # [2], to a fraction of a pixel.
    confidence: Array  # The peak's height in deviations of the correlation. Chance gives up to about 5.
    height: Array


class Field(NamedTuple):
    """A smooth displacement: `mean`, plus a Gaussian bump at each node of a grid."""

    mean: Any  # [2]
    bumps: Any  # [n, m, 2]
    rows: Any  # [n]
    cols: Any  # [m]
    width: Any

    def __call__(self, rows: Any, cols: Any) -> Any:
        """[h], [w] → [h, w, 2]. A field of NumPy arrays stays in NumPy, so that no window's shape is compiled."""
        down, across = _bump(rows, self.rows, self.width), _bump(cols, self.cols, self.width)
        with jax.default_matmul_precision("highest"):
            return self.mean[None, None] + (down @ self.bumps.transpose(2, 0, 1) @ across.T).transpose(1, 2, 0)


@jax.jit
def edge_directions(image: Array, valid: Array) -> Array:
    """Σ_c (∂x + i∂y)², levelled so that faint edges count too: [H, W, C], [H, W] → complex [H, W], 0 in gaps.

    Squaring drops an edge's sign, on which two sensors need not agree.
    """
    inside = valid[..., None]
    centred = jnp.where(inside, image - image.mean((0, 1), where=inside, keepdims=True), 0.0)
    bands = jnp.arcsinh(centred / (jnp.abs(centred).mean((0, 1), where=inside, keepdims=True) + 1e-30))
    down, across = jnp.gradient(local_mean(bands, valid, EDGE_SIGMA), axis=(0, 1))
    edges = jnp.where(valid, (lax.complex(across, down) ** 2).sum(axis=-1), 0)
    count = jnp.maximum(valid.sum(), 1)
    usual = jnp.sqrt(jnp.abs(edges)).sum() / count.astype(bands.dtype)
    edges /= (jnp.abs(edges) + usual**2 + 1e-20).astype(edges.dtype)
    return jnp.where(valid, edges - edges.sum() / count.astype(edges.dtype), 0)


@jax.jit
def correlate(reference: Array, moving: Array) -> Array:
    """The match of edges at every offset within ±R: [h, w], [h + 2R, w + 2R] → [2R + 1, 2R + 1]."""
    spectrum = jnp.fft.fft2(moving) * jnp.fft.fft2(reference, moving.shape).conj()
    size = len(moving) - len(reference) + 1
    surface = jnp.fft.ifft2(spectrum).real[:size, :size]
    return surface - blur(surface, PEAK_SIGMA) / blur(jnp.ones_like(surface), PEAK_SIGMA)


@jax.jit
def peak(surface: Array) -> Shift:
    """The top of a correlation [2R + 1, 2R + 1], by a parabola through its neighbours on each axis."""
    inner = surface[1:-1, 1:-1]
    row, col = jnp.unravel_index(inner.argmax(), inner.shape)
    near = lax.dynamic_slice(surface, (row, col), (3, 3))
    low, top, high = jnp.stack([near[:, 1], near[1]], axis=1)
    fraction = (high - low) / jnp.maximum(2 * (2 * top - low - high), 1e-20)
    offset = jnp.stack([row, col]).astype(fraction.dtype) + 1 - len(surface) // 2 + fraction.clip(-0.5, 0.5)
    return Shift(offset, top[0] / (surface.std() + 1e-20), top[0])


def estimate_shift(reference: Array, moving: Array, reach: int = 56) -> Shift:
    """One shift within ±`reach` between images [H, W, Cx] and [H, W, Cy], with NaN for no data."""
    fixed, free = (edge_directions(image, ~jnp.isnan(image).any(axis=-1)) for image in (reference, moving))
    return peak(correlate(fixed, jnp.pad(free, reach)))


def displaced(edges: Array, offsets: Array) -> Array:
    """The middle of `edges` [H, W], with each pixel taken from its offset [h, w, 2] further on: → [h, w]."""
    margin = (len(edges) - len(offsets)) // 2
    places = list(jnp.indices(offsets.shape[:2], offsets.dtype) + margin + jnp.moveaxis(offsets, -1, 0))
    return lax.complex(*(map_coordinates(part, places, order=1) for part in (edges.real, edges.imag)))


@jax.jit
def fit_field(start: Field, offsets: Array, weights: Array, tolerance: Array | float) -> Field:
    """A Gaussian process through the `offsets` [n, m, 2] that were measured at the nodes, with `weights` [n, m].

    Measurements lose their weight as they lie further than `tolerance` from what the other nodes predict.
    """
    kernel = jnp.kron(_bump(start.rows, start.rows, start.width), _bump(start.cols, start.cols, start.width))
    targets, weights = (offsets - start.mean[None, None]).reshape(-1, 2), weights.ravel()

    def refit(kept: Array, _: None) -> tuple[Array, Array]:
        inverse = jnp.linalg.inv(kernel + jnp.diag(3e-3 / (kept + 1e-9)))
        bumps = jnp.matmul(inverse, targets, precision=lax.Precision.HIGHEST)
        left_out_error = jnp.linalg.norm(bumps, axis=1) / jnp.diag(inverse)
        return weights / (1 + (left_out_error / tolerance) ** 2) ** 2, bumps

    bumps = lax.scan(refit, weights / 100, length=8)[1][-1]  # A stiff start lets the majority decide.
    return start._replace(bumps=bumps.reshape(offsets.shape))


def _bump(places: Array, nodes: Any, width: Array) -> Array:
    return nodes.__array_namespace__().exp(-0.5 * ((places[:, None] - nodes[None]) / width) ** 2)
