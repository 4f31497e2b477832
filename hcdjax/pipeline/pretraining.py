"""The shards of examples on which the pretrained detector trains. Each is made while the last is trained on."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hcdjax.methods.pretrained import training
from hcdjax.pipeline.examples import Examples
from hcdjax.runtime.files import DRAFT_PREFIX
from hcdjax.runtime.progress import quiet
from hcdjax.tiling import devices
from hcdjax.training.model import Tree

SHARD, FRESH, RECALLED = 96, 32, 1500  # Examples: in a shard, new in it, and the latest that the rest are drawn from.


@contextmanager
def example_shards(examples: Examples, sample: Tree, folder: Path | None) -> Iterator[Sequence[Tree]]:
    """Each shard also holds `sample`, the data of the pair that callbacks see. Recent examples wait on the disk."""
    cache, pool = Path(tempfile.mkdtemp(prefix=DRAFT_PREFIX, dir=folder)), ThreadPoolExecutor(1)
    shards = _Shards(examples, sample, cache, pool)
    try:
        yield shards
    finally:
        shards.is_wanted = False
        pool.shutdown(cancel_futures=True)
        shutil.rmtree(cache, ignore_errors=True)


@dataclass
class _Shards(Sequence[Tree]):
    examples: Examples
    sample: Tree
    cache: Path
    pool: ThreadPoolExecutor
    is_wanted: bool = True
    coming: dict[int, Future[Tree]] = field(default_factory=dict)

    def __len__(self) -> int:
        config = self.examples.config
        return math.ceil(config.train.steps * config.train.batch / (config.examples.uses * FRESH))

    def __getitem__(self, index: int) -> Tree:  # type: ignore[override]
        due = (each for each in (index, index + 1) if each < len(self))
        self.coming = {
            each: self.coming.get(each) or self.pool.submit(copy_context().run, self._made, each) for each in due
        }
        return self.coming[index].result()

    def _made(self, index: int) -> Tree:
        new = SHARD - FRESH + index * FRESH
        oldest = max(new - RECALLED, 0)
        for path in (path for path in self.cache.iterdir() if int(path.stem) < oldest):
            path.unlink()
        earlier = np.random.default_rng(index).choice(np.arange(oldest, new), SHARD - FRESH, replace=False)
        with quiet(), devices.local_only():
            examples = [self._example(number) for number in (*earlier, *range(new, new + FRESH)) if self.is_wanted]
        return self.sample | training.training_data(examples)

    def _example(self, number: int) -> np.ndarray:
        if not (path := self.cache / f"{number}.npy").exists():
            np.save(path, self.examples[number])
        return np.load(path)
