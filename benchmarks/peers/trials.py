"""Each trial gets a process of its own, so that no framework shares its threads, memory or device with another."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

import hcdjax
from benchmarks import common, prior
from benchmarks.peers.problem import Problem
from hcdjax.allocator import keep_freed_memory

SETTINGS = {  # The best of each framework's counts.
    "jax": ("as shipped",),
    "keras": ("graph", "graph, one op at a time", "XLA"),
    "torch": ("channels last", "channels first", "channels last, compiled"),
}
SORT_BATCHES = 3, 9, 27  # Windows at a time.


def alone(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Every framework gets the allocator setting that hcdjax's command uses."""
    os.environ.update(TF_ENABLE_ONEDNN_OPTS="1", KERAS_BACKEND="tensorflow", TF_CPP_MIN_LOG_LEVEL="2")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), keep_freed_memory) as pool:
        return pool.submit(function, *arguments, **options).result()


def steps(framework: str, setting: str, problem: Problem, check: bool) -> tuple[dict[str, Any], Any]:
    """The timing, and with `check` the loss and gradient. Those are without dropout, whose masks would differ."""
    module = _module(framework)
    timing = common.time_calls(module.trainer(problem, setting).step, 5)
    values = module.trainer(problem._replace(dropout=0.0), setting).gradient() if check else None
    return {"setting": setting, "version": module.VERSION, **timing}, values


def our_prior(side: int, bands: tuple[int, int]) -> tuple[float, np.ndarray]:
    x, y = prior.images(side, bands)

    def alpha() -> np.ndarray:
        return np.asarray(hcdjax.affinity_prior(x, y, prior.WINDOW, prior.STRIDE))

    return common.time_calls(alpha, 21)["seconds"], alpha()


def sorting_prior(side: int, bands: tuple[int, int]) -> tuple[float, np.ndarray]:
    """At its best batch size. Cutting the windows and averaging them are not counted against it."""
    xs, ys = map(prior.windows, prior.images(side, bands))
    calls = [_module("keras").sorting_prior(xs, ys, batch) for batch in SORT_BATCHES]
    return min(common.time_calls(call, 3)["seconds"] for call in calls), prior.averaged(calls[0](), side)


def _module(framework: str) -> ModuleType:
    return import_module(f"benchmarks.peers.in_{framework}")
