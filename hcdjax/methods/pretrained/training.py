"""The detector's one stage of training: chains of rounds that zoom in on a labelled pair, as `pyramid` does."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from ml_collections import ConfigDict
from scipy import ndimage

from hcdjax.errors import InputError
from hcdjax.methods.pretrained.channels import finished, halved
from hcdjax.networks.refiner import CHANNELS, FIRST_LOGIT, MEMORY, VALID, WINDOW, Belief, Refiner, Round
from hcdjax.training.model import Tree
from hcdjax.training.sampling import flip
from hcdjax.training.stage import Stage, Term

STAGE = "pretrain"
SIDE = 4 * WINDOW  # Of an example.
# An example's levels lie side by side in one array. These are their first columns, and the room for their windows.
COLUMNS, ROOM = np.array([0, 4, 6, 7]) * WINDOW, np.array([4, 2, 1, 1]) * WINDOW
# The levels of a chain's rounds, with its odds.
CHAINS = {
    (2, 2, 1, 0): 9,
    (2, 2, 1, 1): 2,
    (2, 2, 2, 1): 2,
    (3, 3, 2, 1): 1.5,
    (3, 2, 1, 0): 2,
    (1, 1, 0, 0): 1,
    (0, 0, 0, 0): 0.5,
    (2, 1, 1, 0): 1,
}
AT_CHANGE = 0.7  # The odds that a chain zooms in on change, against any place.
GUIDED = 0.8  # The share of chains that read the guide. The others keep the network from leaning on it alone.
DIRECTIONS = {-1: 0.14, 0: 0.8, 1: 0.06}  # The odds that a chain looks for darker, any or brighter change.


def example(channels: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """float16 [h, w, CHANNELS + 3]: a pair's channels, and where its truth is darker change, brighter change, or known.

    `truth` [h, w] is NaN where there is no label.
    """
    (extent,) = ndimage.find_objects((channels[..., VALID] > 0).astype(int))
    channels, truth = channels[extent], np.where(channels[..., VALID] > 0, truth, np.nan)[extent]
    is_changed = truth == 1
    is_darker = _is_darker(channels, is_changed, truth == 0)
    return np.dstack([channels, is_changed & is_darker, is_changed & ~is_darker, ~np.isnan(truth)]).astype(np.float16)


def training_data(examples: Sequence[np.ndarray]) -> Tree:
    """From examples of at most SIDE². `examples` [N, SIDE, 8 WINDOW, CHANNELS + 3] has all the levels of each."""
    atlases = np.zeros((len(examples), SIDE, 8 * WINDOW, CHANNELS + 3), np.float16)
    for atlas, level in zip(atlases, examples, strict=True):
        level = level.astype(np.float32)
        for column in COLUMNS:
            atlas[: level.shape[0], column : column + level.shape[1]] = finished(level)
            level = halved(level)
    return {"examples": atlases, "shapes": np.array([each.shape[:2] for each in examples], np.int32)}


def _is_darker(level: np.ndarray, is_changed: np.ndarray, is_unchanged: np.ndarray) -> np.ndarray:
    """[H, W]: whether each changed region is darker afterwards than a line through the unchanged ground predicts."""
    before, after = (level[::2, ::2, date][is_unchanged[::2, ::2]] for date in (0, 4))
    slope, offset = np.polyfit(before, after, 1) if len(before) > 9 and before.std() > 0 else (0, 0)
    regions = ndimage.label(is_changed)[0]
    return (np.bincount(regions.ravel(), (level[..., 4] - slope * level[..., 0] - offset).ravel()) < 0)[regions]


class Chain(nn.Module):
    """The refiner for several rounds [N, R, ...], each of which starts from a part of the last one's window."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, rounds: Round, offsets: Array) -> Belief:
        """Each round's belief. `offsets` [N, R, 2] are where a zoomed round's window starts within the last one's."""

        def step(refiner: Refiner, belief: Belief, inputs: tuple[Round, Array]) -> tuple[Belief, Belief]:
            window, offset = inputs
            parts = (jax.vmap(_zoomed)(x, offset / by, window.is_zoomed) for x, by in zip(belief, (1, 2), strict=True))
            return (belief := refiner(Belief(*parts), window)), belief

        count, dtype = len(offsets), offsets.dtype
        first = jnp.full((count, WINDOW, WINDOW, 1), FIRST_LOGIT, dtype)
        belief = Belief(first, jnp.zeros((count, WINDOW // 2, WINDOW // 2, MEMORY), dtype))
        scan = nn.scan(step, variable_broadcast="params", split_rngs={"params": False}, in_axes=1, out_axes=1)
        return scan(Refiner(self.widths, name="refiner"), belief, (rounds, offsets))[1]


def _zoomed(values: Array, offset: Array, is_zoomed: Array) -> Array:
    """Bilinear: [h, h, C] → [h, h, C]."""
    pixels = jnp.arange(len(values), dtype=jnp.float32)
    sources = jnp.where(is_zoomed > 0, offset.astype(jnp.float32)[:, None] + pixels[None] / 2 - 0.25, pixels[None])
    rows, columns = nn.relu(1 - jnp.abs(sources.clip(0, len(values) - 1)[..., None] - pixels[None, None])).astype(
        values.dtype
    )
    return jnp.einsum("ab,bcd,ec->aed", rows, values, columns)


def stage(config: ConfigDict) -> Stage:
    train = config.train

    def forward(networks: Any, batch: Tree) -> Tree:
        rounds = Round(*(batch[name] for name in Round._fields))
        return {"logit": networks["detector"](rounds, batch["offsets"]).logit[..., 0]}

    def sample(key: Array, data: Tree) -> Tree:
        if "examples" not in data:
            raise InputError("This stage learns from the examples of a labelled collection. Use hcdjax.train.")
        return jax.vmap(_chain, (0, None))(jax.random.split(key, train.batch), data)

    terms = {
        "cross_entropy": Term(_cross_entropy, config.loss.cross_entropy, per_patch=True),
        "kappa": Term(_kappa_loss, config.loss.kappa, per_patch=True),
    }
    return Stage(STAGE, train.steps, ("detector",), sample, forward, terms, _optimizer(train))


def _chain(key: Array, data: Tree) -> Tree:
    """One example's windows, nested around a random place."""
    keys = iter(jax.random.split(key, 8))
    index = jax.random.randint(next(keys), (), 0, len(data["examples"]))
    levels = _drawn(next(keys), CHAINS)
    middle = _middle(next(keys), data["examples"][index, :WINDOW, COLUMNS[2] : COLUMNS[3]])
    is_zoomed = jnp.diff(levels, prepend=levels[:1]) < 0
    flips, signs = (
        jax.random.bernoulli(next(keys), shape=(3,)),
        jax.random.rademacher(next(keys), (CHANNELS + 3,), jnp.float32),
    )
    signs = jnp.where(np.isin(range(CHANNELS + 3), (1, 2, 5, 6)), signs, 1)  # A colour axis may point either way.

    def around(level: Array, start: Array, room: Array, side: int) -> Array:
        """The even offset from `start` of a square around the middle."""
        wanted = (middle / (2**level).astype(jnp.float32)).astype(jnp.int32) - start - side // 2
        return wanted.clip(0, room - side) // 2 * 2

    corner = around(levels[0], jnp.zeros(2, jnp.int32), jnp.asarray(ROOM, jnp.int32)[levels[0]], WINDOW)
    windows, offsets = [], []
    for number, level in enumerate(levels):
        offset = around(level + 1, corner, jnp.where(level == 2, WINDOW // 2, WINDOW), WINDOW // 2)
        corner = jnp.where(is_zoomed[number], 2 * (corner + offset), corner)
        start = index, corner[0], corner[1] + jnp.asarray(COLUMNS, jnp.int32)[level], jnp.int32(0)
        windows.append(flip(lax.dynamic_slice(data["examples"], start, (1, WINDOW, WINDOW, CHANNELS + 3))[0], flips))
        offset = jnp.where(flips[:2], WINDOW // 2 - offset, offset)
        offsets.append(jnp.where(flips[2], offset[::-1], offset))
    pixels = jnp.stack(windows).astype(jnp.float32) * signs[None, None, None]
    direction = _drawn(next(keys), DIRECTIONS).astype(jnp.float32)
    changed = jnp.where(direction <= 0, pixels[..., -3], 0) + jnp.where(direction >= 0, pixels[..., -2], 0)
    return {
        "pixels": pixels[..., :CHANNELS],
        "is_first": (jnp.arange(len(levels)) == 0).astype(jnp.float32),
        "is_zoomed": is_zoomed.astype(jnp.float32),
        "is_guided": jnp.full(len(levels), jax.random.bernoulli(next(keys), GUIDED), jnp.float32),
        "direction": jnp.full(len(levels), direction),
        "offsets": jnp.stack(offsets).astype(jnp.float32),
        "truth": (changed / jnp.maximum(pixels[..., -1], 1e-3)).clip(0, 1),
        "labelled": pixels[..., -1],
        "valid": jnp.ones(pixels.shape[1:3], bool),  # Every chain weighs the same.
    }


def _middle(key: Array, quarter: Array) -> Array:
    """A labelled pixel [2] of an example, from its level at a quarter of the size. Change is favoured."""
    changed, labelled = quarter[..., -3:-1].astype(jnp.float32).sum(axis=-1), quarter[..., -1].astype(jnp.float32)
    odds = labelled / (labelled.sum() + 1e-6) + AT_CHANGE * changed / (changed.sum() + 1)
    return 4 * jnp.stack(jnp.divmod(jax.random.choice(key, WINDOW**2, p=odds.ravel()), WINDOW)).astype(jnp.float32)


def _drawn(key: Array, odds: dict[Any, float]) -> Array:
    weights = np.array(list(odds.values()), np.float32)
    return jax.random.choice(key, np.array(list(odds), np.int32), p=weights / weights.sum())


def _mean(values: Array, out: Tree) -> Array:
    """Over each window's labelled ground: [N, R, h, w] → [N, R]."""
    return (values * out["labelled"]).sum(axis=(2, 3)) / (out["labelled"].sum(axis=(2, 3)) + 50)


def _cross_entropy(out: Tree) -> Array:
    return _mean(optax.sigmoid_binary_cross_entropy(out["logit"], out["truth"]), out).mean()


def _kappa_loss(out: Tree) -> Array:
    """One less Cohen's kappa of the probabilities, smoothed so that a rightly empty map costs nothing."""
    found, truth = nn.sigmoid(out["logit"]), out["truth"]
    flagged, changed = _mean(found, out), _mean(truth, out)
    disagreement = flagged + changed - 2 * _mean(found * truth, out)
    return (disagreement / (flagged + changed - 2 * flagged * changed + 0.02)).mean()


def _optimizer(train: ConfigDict) -> optax.GradientTransformation:
    """Muon for the kernels, of which a convolution's counts as one matrix, and Adam for the biases."""
    warm = min(50, train.steps // 10 + 1)
    rise, fall = (optax.linear_schedule(*each) for each in ((0.1, 1, warm), (1, 0.02, max(train.steps - warm, 1))))

    def matrices(params: Tree) -> Tree:
        numbers = optax.contrib.MuonDimensionNumbers
        return jax.tree.map(lambda x: numbers(tuple(range(x.ndim - 1)), x.ndim - 1) if x.ndim > 1 else None, params)

    def rate(step: Any) -> Any:
        return train.learning_rate * rise(step) * fall(step - warm)

    muon = optax.contrib.muon(rate, weight_decay=0.02, muon_weight_dimension_numbers=matrices, consistent_rms=0.2)
    return optax.chain(optax.clip_by_global_norm(2.0), muon)
