"""The work that is timed or compared. A process imports only the framework that it is asked for."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

import hcdjax
from benchmarks import prior
from benchmarks.peers.problem import Problem


def version(framework: str) -> str:
    return _module(framework).VERSION


def step(framework: str, setting: str, problem: Problem) -> Callable[[], Any]:
    return _module(framework).trainer(problem, setting).step


def loss_and_gradient(framework: str, setting: str, problem: Problem) -> tuple[float, np.ndarray]:
    """Without dropout, whose masks would differ."""
    return _module(framework).trainer(problem._replace(dropout=0.0), setting).gradient()


def our_prior(x: np.ndarray, y: np.ndarray) -> Callable[[], np.ndarray]:
    return lambda: np.asarray(hcdjax.affinity_prior(x, y, prior.WINDOW, prior.STRIDE))


def sorting_prior(x: np.ndarray, y: np.ndarray, batch: int) -> Callable[[], np.ndarray]:
    """Cutting the windows and averaging them are not counted against it."""
    return _module("keras").sorting_prior(prior.windows(x), prior.windows(y), batch)


def _module(framework: str) -> ModuleType:
    return import_module(f"benchmarks.peers.in_{framework}")
