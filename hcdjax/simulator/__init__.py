"""Simulated pairs with their truth: random land, random changes, and two random sensors.

`land` lays out the ground, `changes` alters it, and `sensors` images it. `pasting` alters a real image instead. All
draw from one seeded `Dice`.
"""

from typing import NamedTuple

import numpy as np

from hcdjax.simulator.changes import changed
from hcdjax.simulator.dice import Dice
from hcdjax.simulator.land import random_land
from hcdjax.simulator.sensors import imaged, random_sensors

__all__ = ["SimulatedPair", "simulate_pair"]


class SimulatedPair(NamedTuple):
    before: np.ndarray  # [H, W, Cx] float32
    after: np.ndarray  # [H, W, Cy] float32
    truth: np.ndarray  # [H, W] bool


def simulate_pair(seed: int | tuple[int, ...], size: int = 256) -> SimulatedPair:
    """A pair of images of `size`² pixels, which depends on the seed alone.

    Seasons, crop rotation, clouds, shadows, light and noise differ between the dates, and are no change. A change is
    made only where the sensor of its date can see it.
    """
    dice = Dice(seed, size)
    land, (first, second) = random_land(dice), random_sensors(dice)
    is_reversed = dice.chance(0.12)  # The change shows on the first date, as when a flood has gone.
    later, truth = changed(land, first if is_reversed else second, dice)
    lands = (later, land) if is_reversed else (land, later)
    before, after = imaged(lands, (first, second), dice)
    return SimulatedPair(before, after, truth)
