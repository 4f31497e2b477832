"""Two images on one grid, and the mask that travels with them."""

from typing import Any, NamedTuple

import numpy as np

DATES = ("before", "after")


class Pair(NamedTuple):
    """NumPy or JAX arrays. What the images hold outside `valid` never depends on the input there."""

    before: Any  # [H, W, Cx] float32
    after: Any  # [H, W, Cy] float32
    valid: Any  # [H, W] bool

    @classmethod
    def of(cls, data: dict[str, Any]) -> "Pair":
        """The pair within training data or a batch."""
        return cls(data["before"], data["after"], data["valid"])

    def blanked(self) -> "Pair":
        """Sets NumPy images to zero outside `valid`, in place."""
        gaps = np.nonzero(~self.valid)
        self.before[gaps] = self.after[gaps] = 0
        return self
