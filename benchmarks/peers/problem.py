"""One train step's inputs, in terms that every framework can read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SLOPE = 0.3  # Of the leaky ReLU.


class Problem(NamedTuple):
    method: str
    settings: dict[str, float]  # Where the config differs from that of the paper.
    layers: dict[str, list[tuple[np.ndarray, np.ndarray]]]  # Each network's kernels [3, 3, Cin, Cout] and biases.
    before: np.ndarray  # [N, H, W, C]
    after: np.ndarray
    no_change_weight: np.ndarray  # [N, H, W]
    loss_weights: dict[str, float]
    learning_rate: float
    dropout: float
    crop: int  # Of the CAE's alignment term.


class Trainer(NamedTuple):
    """What a framework makes of a problem."""

    step: Callable[[], Any]  # One Adam update, which returns once the loss is known.
    gradient: Callable[[], tuple[float, np.ndarray]]  # The loss, and its gradient flattened in the order of `layers`.
