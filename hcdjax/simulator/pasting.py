"""Simulated changes in a real image, which bring its sensor's textures and the seasons of a real pair with them."""

import numpy as np
from scipy import ndimage

from hcdjax.simulator.changes import sites, tidied
from hcdjax.simulator.dice import Dice, highest


def with_pasted_change(image: np.ndarray, is_free: np.ndarray, dice: Dice) -> tuple[np.ndarray, np.ndarray]:
    """The image [H, W, C] with a change somewhere on the free ground [H, W], and where that is."""
    deviations = np.nanstd(image, axis=(0, 1)) + 1e-9
    standard = np.nan_to_num((image - np.nanmean(image, axis=(0, 1))) / deviations)
    content, where = dice.pick({_moved: 1, _recoloured: 1, _built_on: 1})(standard, dice)
    where &= is_free
    softened = ndimage.gaussian_filter(np.float32(where), dice.uniform(0.3, 1))[..., None]
    return image + softened * (content - standard) * deviations, where


def _moved(image: np.ndarray, dice: Dice) -> tuple[np.ndarray, np.ndarray]:
    """Ground from elsewhere in the image, wherever it is far from what it covers."""
    content = np.roll(np.rot90(image, int(dice.rng.integers(4))), dice.rng.integers(dice.size, size=2), (0, 1))
    contrast = np.sqrt((ndimage.gaussian_filter(content - image, (1.5, 1.5, 0)) ** 2).mean(axis=-1))
    is_distinct = ndimage.binary_opening(contrast > dice.uniform(1.8, 2.6), iterations=2)
    is_distinct = ndimage.binary_propagation(is_distinct, mask=contrast > 1.4)
    return content, tidied(is_distinct & highest(dice.field(300, 2.6), dice.uniform(0.2, 0.8)), dice)


def _recoloured(image: np.ndarray, dice: Dice) -> tuple[np.ndarray, np.ndarray]:
    """A burn or a clearing, through which the ground's own pattern shows. Its edge may follow that pattern."""
    pattern = ndimage.gaussian_filter(image @ _colour(image, dice), 1.5)
    field = dice.field(dice.scale(60, 400), dice.uniform(2, 3)) + dice.uniform(0, 0.6) * pattern / (
        pattern.std() + 1e-6
    )
    where = tidied(highest(field, dice.scale(0.01, 0.25)), dice)
    mean = image[where].sum(axis=0) / max(where.sum(), 1)
    return mean + dice.uniform(0.2, 1) * (image - mean) + dice.uniform(1.4, 3.5) * _colour(image, dice), where


def _built_on(image: np.ndarray, dice: Dice) -> tuple[np.ndarray, np.ndarray]:
    """Small sites, most often bright, of which each is mottled in its own way."""
    colour = _colour(image, dice) + dice.pick({1.5: 3, 0: 1})
    colour *= dice.uniform(1.5, 3.5) / np.sqrt((colour**2).mean())
    mottle = dice.uniform(0.1, 0.4) * dice.field(dice.scale(4, 20), 1.5) + 0.2 * dice.field(60, 2.5)
    return 0.3 * image + (1 + mottle[..., None]) * colour, sites(dice.scale(0.003, 0.05), dice.scale(4, 24), dice)


def _colour(image: np.ndarray, dice: Dice) -> np.ndarray:
    """[C], whose root mean square is 1."""
    colour = dice.normal(image.shape[2]) + 1.5 * dice.normal(1)
    return colour / np.sqrt((colour**2).mean())
