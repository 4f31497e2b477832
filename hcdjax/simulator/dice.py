"""Random numbers and random fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import fft


class Dice:
    """A seeded generator for one square scene."""

    def __init__(self, seed: int | tuple[int, ...], size: int) -> None:
        self.rng, self.size = np.random.default_rng(seed), size
        self.rows, self.columns = np.indices((size, size), np.float32)
        self._frequencies = np.float32(fft.fftfreq(size)[:, None] ** 2 + fft.rfftfreq(size) ** 2)  # Squared.

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def uniform(self, low: float, high: float) -> float:
        return self.rng.uniform(low, high)

    def scale(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return low * (high / low) ** self.rng.random()

    def normal(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape, np.float32)

    def pick(self, odds: Mapping[Any, float]) -> Any:
        weights = np.array(list(odds.values()), float)
        return list(odds)[self.rng.choice(len(odds), p=weights / weights.sum())]

    def field(self, longest: float, smoothness: float) -> np.ndarray:
        """[H, W] with deviation 1, whose amplitude falls with this power of the frequency, from a wavelength on."""
        shape: Any = np.shape(self._frequencies)
        spectrum = (self.rng.random((*shape, 2), np.float32) - 0.5).view(np.complex64)[..., 0]
        spectrum *= (self._frequencies + longest**-2) ** (-smoothness / 2)
        spectrum[0, 0] = 0
        values = fft.irfft2(spectrum, (self.size, self.size))
        return values / values.std()

    def turned(self, bend: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Positive coordinates [H, W] along two axes at a random angle, which stray by about `bend` pixels."""
        angle = self.uniform(0, np.pi)
        rows, columns = (each + bend * self.field(150, 2.4) if bend else each for each in (self.rows, self.columns))
        cosine, sine, origin = float(np.cos(angle)), float(np.sin(angle)), self.uniform(2, 3) * self.size
        return cosine * columns + sine * rows + origin, cosine * rows - sine * columns + origin


def highest(field: np.ndarray, share: float) -> np.ndarray:
    """Where about that share of a field is."""
    return field > np.quantile(field[::3, ::3], 1 - min(share, 1))
