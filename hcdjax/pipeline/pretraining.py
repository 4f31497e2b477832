"""Trains the pretrained detector's weights on simulated pairs and on a labelled collection."""

import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.data.collection import Pairs
from hcdjax.methods.pretrained import training
from hcdjax.pipeline.examples import Examples
from hcdjax.pipeline.train import Observer, train
from hcdjax.runs.checkpoints import Checkpoints
from hcdjax.runtime.files import atomic_write
from hcdjax.runtime.progress import quiet
from hcdjax.training.method import Sizes
from hcdjax.training.model import Tree

WEIGHTS = "weights.npz"
SHARD, FRESH, RECALLED = 96, 48, 3000  # Examples: in a shard, new in it, and the latest that the rest are drawn from.


def pretrain(pairs: Pairs, config: ConfigDict, folder: Path, cache: Path, observer: Observer | None = None) -> Path:
    """Resumes from the checkpoints in `folder`, and gives the file of weights. Examples are kept in `cache`."""
    method = replace(methods.build(config, Sizes(3, 3, training.SIDE**2)), calibrate=lambda model, data: {})
    checkpoints = Checkpoints(folder / "checkpoints", config.checkpoint_seconds)
    with quiet(), ThreadPoolExecutor(1) as pool:
        model, _ = train(
            method, _Shards(Examples(pairs, config, cache), config, pool), config.seed, checkpoints, observer
        )
    with atomic_write(folder / WEIGHTS) as file:
        arrays: dict[str, Any] = {name: x.astype(np.float16) for name, x in flatten_dict(model.params, sep="/").items()}
        np.savez(file, format_version=1, **arrays)
    return folder / WEIGHTS


class _Shards(Sequence[Tree]):
    """Each has some new examples among earlier ones. The next is made while one is trained on."""

    def __init__(self, examples: Examples, config: ConfigDict, pool: ThreadPoolExecutor) -> None:
        self._examples, self._pool = examples, pool
        self._count = math.ceil(config.train.steps * config.train.batch / (config.examples.uses * FRESH))
        self._coming: dict[int, Future[Tree]] = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Tree:  # type: ignore[override]
        due = (each for each in (index, index + 1) if each < self._count)
        self._coming = {each: self._coming.get(each) or self._pool.submit(self._made, each) for each in due}
        return self._coming[index].result()

    def _made(self, index: int) -> Tree:
        new = SHARD - FRESH + index * FRESH
        earlier = np.random.default_rng(index).choice(
            np.arange(max(new - RECALLED, 0), new), SHARD - FRESH, replace=False
        )
        return training.training_data([self._examples[number] for number in (*earlier, *range(new, new + FRESH))])
