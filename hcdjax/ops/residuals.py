"""How far each date of a window is from what the other predicts. This is how a network adapts to two new sensors.

The regressions are fitted anew in every window, on the ground that is believed unchanged. They learn nothing, so no
gradient passes through them. Pixels are the last axis throughout, which keeps each channel contiguous.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

UNITS = 16
RIDGE, LEAST_VARIANCE, LEAST_WEIGHT = 0.01, 0.002, 0.01
# Fixed tanh units on a date's four channels, which make the regression supple.
_DIRECTIONS, _OFFSETS = np.split(
    np.random.RandomState(0).normal(0, (1, 1.3, 1.3, 0.5, 0.9), (UNITS, 5)).astype("f4"), [4], 1
)


@jax.default_matmul_precision("highest")
@jax.numpy_rank_promotion("allow")
def compare_dates(images: Array, valid: Array, changed: Array) -> tuple[Array, Array]:
    """Evidence of change in one window.

    Args:
        images: [2, 4, h, w]. For each date, the brightness, two colour axes, and the brightness's variance.
        valid: [h, w], 1 where there is data and 0 elsewhere.
        changed: [h, w], the probability of change so far.

    Returns:
        Evidence [h, w, 24] for each pixel, which is 0 where there is no data, and statistics [20] of the window.
    """
    shape, everywhere = valid.shape, _shares(valid)
    unchanged = _shares(valid * ((1 - changed) ** 2 + LEAST_WEIGHT))
    means = _mean(images[:, :3], everywhere)
    spread = jnp.sqrt(_mean(((images[:, :3] - means) ** 2).sum(axis=1, keepdims=True), everywhere) + 0.01)
    roughness = 0.4 * jnp.log(images[:, 3:] / spread**2 + 0.002) + 1
    own = jnp.concatenate([((images[:, :3] - means) / spread).clip(-6, 6), roughness], axis=1) * valid
    smooth = _blurred(own) / jnp.maximum(_blurred(valid), 1e-3)

    units = jnp.tanh(jnp.einsum("uc,dchw->duhw", _DIRECTIONS, smooth) + _OFFSETS[None, :, :, None])
    places = np.float32(0.15 * np.stack(np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")))
    basis = jnp.concatenate([smooth, units, jnp.broadcast_to(places, (2, 2, *shape))], axis=1)
    predict = jax.vmap(lambda inputs, targets: _regressed(inputs, targets, unchanged))
    errors = smooth[::-1] - predict(basis, smooth[::-1])  # Of the after image first.
    deviations = jnp.sqrt(_mean(errors**2, unchanged) + LEAST_VARIANCE)
    errors = errors / deviations
    surprise = jnp.log1p((errors[:, :3] ** 2).sum(axis=1, keepdims=True))
    expected = predict(basis, surprise)  # Some covers are always hard to predict.
    alike = _regressed(basis[:, :14].reshape(-1, *shape), changed[None], everywhere)  # To the changed ground.
    linear = smooth[1, :1] - _regressed(smooth[0, :1], smooth[1, :1], unchanged)
    errors = jnp.sign(errors) * jnp.log1p(jnp.abs(errors))

    planes = [own, errors, surprise, expected, 3 * alike, linear, 2 * changed, jnp.ones_like(changed)]
    evidence = jnp.concatenate([plane.reshape(-1, *shape) for plane in planes]) * valid
    detail = own[:, 0] - smooth[:, 0]
    statistics = [
        0.5 * jnp.log(deviations) + 0.5,
        means[:, 0],
        jnp.log(spread),
        2 * jnp.sqrt(_mean(detail**2, everywhere) + 1e-6),
        _mean(errors[:, 0] ** 3, everywhere),
        *(_correlation(each, unchanged) for each in (detail, smooth[:, 0])),
        3 * _mean(changed, everywhere),
        5 * _mean(changed * (1 - changed), everywhere),
    ]
    return jnp.moveaxis(evidence, 0, -1), jnp.concatenate([each.ravel() for each in statistics])


def _sampled(values: Array) -> Array:
    """Statistics are taken on every second row and column: [..., h, w] → [..., n]."""
    return values[..., ::2, ::2].reshape(*values.shape[:-2], -1)


def _shares(weights: Array) -> Array:
    return (sampled := _sampled(weights)) / (sampled.sum() + 1e-6)


def _mean(values: Array, shares: Array) -> Array:
    """[..., h, w] → [..., 1, 1]."""
    return (_sampled(values) @ shares)[..., None, None]


def _correlation(dates: Array, shares: Array) -> Array:
    a, b = dates
    return _mean(a * b, shares) / jnp.sqrt(_mean(a * a, shares) * _mean(b * b, shares) + 1e-6)


def _regressed(inputs: Array, targets: Array, shares: Array) -> Array:
    """A weighted ridge regression's prediction: [D, h, w], [C, h, w], [n] → [C, h, w]."""
    mean = _mean(inputs, shares)
    centred = _sampled(inputs) - mean[..., 0]
    weighted = centred * shares[None]
    gram = weighted @ centred.T + RIDGE * jnp.eye(len(inputs), dtype=inputs.dtype)
    slopes = jax.scipy.linalg.solve(gram, weighted @ _sampled(targets).T, assume_a="pos")
    return jnp.tensordot(slopes, inputs, (0, 0)) + (_mean(targets, shares) - jnp.tensordot(slopes, mean, (0, 0)))


def _blurred(planes: Array) -> Array:
    """By [1, 2, 1] / 4 along the last two axes, with zeros beyond them."""
    padded = jnp.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2)
    rows = padded[..., :-2, :] + 2 * padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16
