"""The sparse residual model's patterns, and the three sources of those that show no change."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from ml_collections import ConfigDict
from numpy.lib.stride_tricks import sliding_window_view

from hcdjax.data.datasets import load_dataset
from hcdjax.data.pair import Pair
from hcdjax.data.scaling import scaled_sample
from hcdjax.errors import InputError
from hcdjax.training.model import Tree

logger = logging.getLogger(__name__)

Patterns = tuple[np.ndarray, np.ndarray]  # Two thirds for training and one for validation, [n, window²·2] each.


def greys(pair: Pair) -> Array:
    """Each date's mean band, from [−1, 1] to [0, 1]: [H, W, 2]."""
    return jnp.stack([pair.before.mean(axis=-1), pair.after.mean(axis=-1)], axis=-1) / 2 + 0.5


def from_prior(rng: np.random.Generator, data: Tree, config: ConfigDict) -> Patterns:
    """Patterns around the pixels that the affinity prior trusts most."""
    trusted = data["prior"] <= np.quantile(data["prior"][data["valid"]], config.no_change.trusted_share)
    return _split(rng, _draw(rng, Pair.of(data), trusted, config.no_change.count, config.window))


def from_mask(rng: np.random.Generator, data: Tree, config: ConfigDict) -> Patterns:
    if "no_change" not in data or not (data["no_change"] & data["valid"]).any():
        raise InputError("No valid pixel is marked as unchanged. Give --no_change, a mask that is not zero there.")
    return _split(rng, _draw(rng, Pair.of(data), data["no_change"], config.no_change.count, config.window))


def from_other_scenes(rng: np.random.Generator, data: Tree, config: ConfigDict) -> Patterns:
    """The paper's protocol: equal parts from labelled datasets, with a share of changed patterns mixed in.

    The scored scene is left out by its name, and also by its pixels, as it may have come as files.
    """
    settings, scenes = config.no_change, []
    if not config.dataset:
        logger.warning("If these images are cut from a named dataset, take it out of no_change.scenes.")
    for name in (name for name in settings.scenes if name != config.dataset):
        scene = load_dataset(name, config.data_dir, config.download)
        pair, _ = scaled_sample(scene, config.sample_pixels, config.scaling, config.log.before, config.log.after)
        if _shows_same_place(pair, Pair.of(data)):
            logger.info("%s is the scene that is scored, so it is left out.", name)
        elif truth := scene.truth:
            labels = scene.sample(config.sample_pixels, lambda at, truth=truth: [truth.read(at)[..., 0]])[0]  # type: ignore[misc]
            scenes.append((pair, labels))
    if not scenes:
        raise InputError("No other labelled scene is left to learn from. Add one to no_change.scenes.")

    def draw(label: int, count: float) -> np.ndarray:
        each = round(count / len(scenes))
        return np.concatenate([_draw(rng, pair, labels == label, each, config.window) for pair, labels in scenes])

    training, validation = _split(rng, draw(0, settings.count))
    anomalies = draw(1, len(training) * settings.anomaly_share / (1 - settings.anomaly_share))
    return np.concatenate([training, anomalies]), validation


SOURCES = {"prior": from_prior, "mask": from_mask, "scenes": from_other_scenes}


def _draw(rng: np.random.Generator, pair: Pair, where: np.ndarray, count: int, window: int) -> np.ndarray:
    """Windows around random pixels, laid out as `unfold` does: [count, window²·2]."""
    candidates = np.flatnonzero(where & pair.valid)
    rows, cols = np.divmod(rng.choice(candidates, count if candidates.size else 0), where.shape[1])
    margin = (window // 2, window // 2)
    padded = np.pad(jax.device_get(greys(pair)), (margin, margin, (0, 0)), mode="edge")
    return sliding_window_view(padded, (window, window, 2))[rows, cols].reshape(len(rows), 2 * window**2)


def _split(rng: np.random.Generator, patterns: np.ndarray) -> Patterns:
    validation, training = np.split(rng.permutation(patterns), [len(patterns) // 3])
    return training, validation


def _shows_same_place(a: Pair, b: Pair) -> bool:
    if a.valid.shape != b.valid.shape:
        return False
    columns = np.concatenate([greys(a), greys(b)], axis=-1)[a.valid & b.valid]
    return bool((np.abs(np.corrcoef(columns.T)[:2, 2:]) > 0.8).any())
