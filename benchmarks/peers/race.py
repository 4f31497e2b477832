"""Times two frameworks in turns, so that a machine whose speed drifts slows both alike.

Each has a process of its own, and shares no threads or memory with the other.
"""

import multiprocessing
import os
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from hcdjax.experiments.timing import time_call
from hcdjax.runtime.allocator import keep_freed_memory

ENVIRONMENT = {
    "TF_ENABLE_ONEDNN_OPTS": "1",
    "KERAS_BACKEND": "tensorflow",
    "TF_CPP_MIN_LOG_LEVEL": "2",
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",  # With the next, leaves room for the other on a GPU.
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
_work: Callable[[], Any]  # What this process times. A compiled function cannot be sent between processes.


class Runner:
    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._pool.submit(function, *arguments).result()

    def prepare(self, build: Callable[..., Callable[[], Any]], *arguments: Any) -> float:
        """Makes `build(*arguments)` the work of each lap. Gives the seconds of its first call, which compiles."""
        self.call(_prepare, build, *arguments)
        return self.lap()

    def lap(self) -> float:
        return self.call(_lap)

    def result(self) -> Any:
        return self.call(_result)


@contextmanager
def runner() -> Iterator[Runner]:
    """Every framework gets the allocator setting that hcdjax's command uses."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start) as pool:
        yield Runner(pool)


def race(ours: Runner, theirs: Runner, laps: int) -> dict[str, float]:
    """The median seconds of each, and the median, lowest and highest ratio of a lap."""
    pairs = [(ours.lap(), theirs.lap()) for _ in range(laps)]
    ratios = [their_seconds / our_seconds for our_seconds, their_seconds in pairs]
    our_seconds, seconds = map(statistics.median, zip(*pairs, strict=True))
    return {
        "hcdjax_seconds": our_seconds,
        "seconds": seconds,
        "ratio": statistics.median(ratios),
        "lowest_ratio": min(ratios),
        "highest_ratio": max(ratios),
    }


def _start() -> None:
    os.environ.update(ENVIRONMENT)
    keep_freed_memory()


def _prepare(build: Callable[..., Callable[[], Any]], *arguments: Any) -> None:
    global _work
    _work = build(*arguments)


def _lap() -> float:
    return time_call(_work)


def _result() -> Any:
    return _work()
