"""Keeps affinity priors on disk. Runs on the same pixels and settings share one, whatever their method."""

import hashlib
import logging
from contextlib import suppress

import jax
import numpy as np
from ml_collections import ConfigDict

from hcdjax.methods.shared.multiscale import scene_prior
from hcdjax.pair import Pair
from hcdjax.runtime.files import atomic_write, bounded, cache_folder

CACHE_VERSION = 3
logger = logging.getLogger(__name__)


def cached_prior(pair: Pair, settings: ConfigDict) -> np.ndarray:
    """`scene_prior`, from the cache if it is there."""
    digest = hashlib.sha256(repr((CACHE_VERSION, sorted(settings.items()), [x.shape for x in pair])).encode())
    for array in pair:
        digest.update(np.ascontiguousarray(array).data)
    path = cache_folder() / "priors" / f"{digest.hexdigest()[:32]}.npz"
    if jax.process_count() == 1:  # Hosts that disagreed on a hit would wait for each other for ever.
        with suppress(Exception), np.load(path) as stored:  # A missing or damaged entry is computed again.
            alpha = stored["prior"]
            logger.info("Prior: taken from the cache.")
            return alpha
    alpha = scene_prior(pair, settings)
    with suppress(OSError):  # The cache is only a convenience.
        path.parent.mkdir(parents=True, exist_ok=True)
        with bounded(path.parent), atomic_write(path) as file:
            np.savez(file, prior=alpha)
    return alpha
