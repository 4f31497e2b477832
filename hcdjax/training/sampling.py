"""Batches drawn on the device, inside the train step."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from hcdjax.errors import InputError
from hcdjax.training.model import Tree

IMAGES = ("before", "after", "valid")
LABELS = ("truth", "labelled")


def sample_patches(
    count: int, size: int, fields: Sequence[str] = IMAGES, augment: bool = True, centres: str = "pixels"
) -> Callable[[Array, Tree], Tree]:
    """A sampler of square patches around random valid pixels: each field [H, W, ...] → [count, size, size, ...].

    Patches shrink to fit a small image. With `augment`, each gets one of the eight flips and rotations.
    `centres` names the flat indices that are drawn from.
    """

    def patch(key: Array, data: Tree) -> Tree:
        for name in set(fields) - data.keys():
            labels = " Labels are there only with config.use_labels, when training on a collection."
            raise InputError(f"The training data has no {name!r}, only {', '.join(data)}." + labels * (name in LABELS))
        place_key, turn_key = jax.random.split(key)
        height, width = data["valid"].shape
        side = min(size, height, width)
        row, col = jnp.divmod(jax.random.choice(place_key, data[centres]), width)
        corner = jnp.maximum(jnp.stack([row, col]) - side // 2, 0)  # The slice itself stops at the far edges.
        flips = jax.random.bernoulli(turn_key, shape=(3,))

        def cut(image: Array) -> Array:
            rest = image.shape[2:]
            piece = lax.dynamic_slice(image, jnp.pad(corner, (0, len(rest))), (side, side, *rest))
            return flip(piece, flips) if augment else piece

        return {name: cut(data[name]) for name in fields}

    return lambda key, data: jax.vmap(patch, (0, None))(jax.random.split(key, count), data)


def whole_image(fields: Sequence[str] = IMAGES) -> Callable[[Array, Tree], Tree]:
    """A sampler whose batch is always all there is: [H, W, ...] → [1, H, W, ...]."""
    return lambda key, data: {name: data[name][None] for name in fields}


def sample_rows(count: int, fields: Sequence[str]) -> Callable[[Array, Tree], Tree]:
    """A sampler of the same random rows from each field: [n, ...] → [count, ...]."""

    def sample(key: Array, data: Tree) -> Tree:
        rows = jax.random.randint(key, (count,), 0, len(data[fields[0]]))
        return {name: data[name][rows] for name in fields}

    return sample


def flip(patch: Array, flips: Array) -> Array:
    """Flips a square patch [h, h, ...] upside down, left to right and over its diagonal, as `flips` [3] say."""
    patch = jnp.where(flips[0], patch[::-1], patch)
    patch = jnp.where(flips[1], patch[:, ::-1], patch)
    return jnp.where(flips[2], patch.swapaxes(0, 1), patch)
