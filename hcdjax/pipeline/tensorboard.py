"""The callback behind `--tensorboard`."""

import re
import time
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from hcdjax.errors import InputError
from hcdjax.outputs.report import draw
from hcdjax.pipeline.callbacks import Progress
from hcdjax.runs.folder import EVENTS

PICTURE_SIDE = 512
METRICS = ("changed_fraction", "threshold", "kappa", "auc", "average_precision", "f1", "oa", "precision", "recall")


class TensorBoard:
    """Writes every step's losses, and at each call the metrics and pictures, to `tensorboard` in the run's folder."""

    def __init__(self, every: int) -> None:
        if not find_spec("tensorboardX"):
            raise InputError("--tensorboard needs an extra. From a checkout, run: pip install '.[tensorboard]'")
        self.every = every
        self._writer: Any = None
        self._written = 0  # The steps whose losses are in the events.

    def __call__(self, progress: Progress) -> None:
        from tensorboardX import SummaryWriter

        if jax.process_index() or not progress._folder:
            return
        if not self._writer:
            folder = (progress._folder / EVENTS).absolute()
            # A resumed run goes on from its last call. TensorBoard hides what a lost attempt wrote after that.
            self._written = (progress.step - 1) // self.every * self.every if any(folder.glob("*events*")) else 0
            purged = self._written + 1 if self._written > 0 else 0
            self._writer = SummaryWriter(str(folder), purge_step=purged, filename_suffix=f".{time.time_ns()}")
        first = 0
        for stage, terms in progress._detection.losses.items():
            for name, values in terms.items():
                for index in range(max(self._written - first, 0), len(values)):
                    self._writer.add_scalar(f"losses/{stage}/{name}", values[index], first + index + 1)
            first += max(map(len, terms.values()))
        self._written = progress.step
        for name in progress.metrics.keys() & METRICS:
            self._writer.add_scalar(f"metrics/{name}", progress.metrics[name], progress.step)
        for name, picture in draw(progress._mapped).items():
            picture.thumbnail((PICTURE_SIDE, PICTURE_SIDE))
            tag = re.sub(r"\W+", "_", name)
            self._writer.add_image(
                f"pictures/{tag}", np.asarray(picture.convert("RGB")), progress.step, dataformats="HWC"
            )
        self._writer.flush()

    def close(self) -> None:
        if self._writer:
            self._writer.close()
