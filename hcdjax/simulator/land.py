"""The ground: covers on parcels, with water, roads, buildings and trees."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hcdjax.simulator.dice import Dice, highest

# A cover's traits: how bright it is in visible light, in the near and the short-wave infrared and in radar. Three more
# are random, and stand for whatever else a sensor may see.
TRAITS = 7
COVERS = {
    "water": (-0.8, -2.0, -2.2, -2.3),
    "flood": (-0.2, -1.7, -2.0, -2.2),
    "burn": (-0.8, -1.5, 0.6, -0.4),
    "town": (0.9, -0.1, 0.6, 1.6),
    "road": (0.8, -0.4, 0.3, -1.2),
    "roof": (1.2, 0.2, 0.7, 1.4),
    "tree": (-1.1, 0.4, -0.7, 0.7),
    "bare": (1.1, 0.1, 1.1, -0.6),
    "grass": (-0.3, 0.8, 0.0, -0.3),
}
WATER, FLOOD, BURN, TOWN, ROAD, ROOF, TREE, BARE, GRASS = range(len(COVERS))
FIELDS = range(len(COVERS), len(COVERS) + 5)  # Ordinary covers, of random traits.
NOVEL = range(FIELDS.stop, FIELDS.stop + 3)  # Those that only changes bring.
PARCELS = 1021
TEXTURES = 3


@dataclass(frozen=True)
class Land:
    """K covers on P parcels."""

    cover: np.ndarray  # [H, W]
    parcel: np.ndarray  # [H, W]
    elevation: np.ndarray  # [H, W]
    house: float  # A building's side in pixels. Under 3, towns are only a texture.
    textures: np.ndarray  # [H, W, TEXTURES]
    traits: np.ndarray  # [K, TRAITS]
    parcel_spread: np.ndarray  # [K]: how much its parcels differ,
    parcel_traits: np.ndarray  # [P, TRAITS]: and in which way each does.
    texture_traits: np.ndarray  # [K, TEXTURES, TRAITS]

    def seen(self, weights: np.ndarray) -> np.ndarray:
        """Weighted sums of each pixel's traits: [TRAITS, C] → [H, W, C]."""
        spread = self.parcel_spread[:, None, None] * (self.parcel_traits @ weights)
        means = ((self.traits @ weights)[:, None] + spread).reshape(-1, weights.shape[1])
        result, textured = means.take(self.cover * PARCELS + self.parcel, 0), self.texture_traits @ weights
        for number in range(TEXTURES):
            result += textured[:, number].take(self.cover, 0) * self.textures[..., number, None]
        return result

    def by_parcel(self, field: np.ndarray) -> np.ndarray:
        return by_parcel(self.parcel, field)


def by_parcel(parcel: np.ndarray, field: np.ndarray) -> np.ndarray:
    """[H, W]: each parcel's mean of a field, all over it."""
    some, values = parcel[::2, ::2].ravel(), field[::2, ::2].ravel()
    return (np.bincount(some, values, PARCELS) / np.bincount(some, None, PARCELS).clip(1)).astype(np.float32)[parcel]


def random_land(dice: Dice) -> Land:
    is_aerial = dice.chance(0.2)
    house = dice.uniform(5, 38) if is_aerial else dice.scale(1, 2.9)
    parcel = _parcels(dice, min(house * dice.scale(3, 9), 150) if is_aerial else dice.scale(7, 70))
    is_farmed = dice.chance(0.65)

    def patchy(longest: float, disorder: float) -> np.ndarray:
        field = dice.field(longest, dice.uniform(1.3, 2.3))
        return by_parcel(parcel, field) + disorder * dice.normal(PARCELS)[parcel] if is_farmed else field

    covers = dice.rng.choice([TREE, BARE, GRASS, *FIELDS], dice.rng.integers(2, 7), replace=False)
    longest, disorder = dice.scale(40, 300), dice.uniform(0, 1.4)
    cover = covers[np.argmax([patchy(longest, disorder) + dice.uniform(-1, 1) for _ in covers], axis=0)]
    if dice.chance(0.7 if is_aerial else 0.45):
        cover = built(cover, parcel, highest(patchy(dice.scale(30, 300), 0.3), dice.scale(0.03, 0.7)), house, dice)
    if dice.chance(0.55):
        cover[roads(parcel, house, dice)] = ROAD
    if is_aerial and dice.chance(0.7):
        crowns = dice.field(house, 3) + dice.field(200, 2)
        cover[highest(crowns, dice.scale(0.01, 0.3)) & (cover != ROOF)] = TREE
    elevation = _elevation(dice)
    if dice.chance(0.2 if is_aerial else 0.55):
        cover[highest(-elevation, dice.scale(0.008, 0.4))] = WATER
    return Land(cover, parcel, elevation, house, random_textures(dice), *_appearances(dice, is_farmed, is_aerial))


def random_textures(dice: Dice) -> np.ndarray:
    """From fine to coarse: [H, W, TEXTURES]."""
    return np.dstack([dice.field(dice.scale(*span), dice.uniform(0.6, 1.7)) for span in ((3, 12), (8, 40), (20, 90))])


def built(cover: np.ndarray, parcel: np.ndarray, where: np.ndarray, house: float, dice: Dice) -> np.ndarray:
    """The cover with a town there. Whole houses stand along streets, each with a parcel number of its own.

    `parcel` is changed in place.
    """
    if house < 3:
        return np.where(where, TOWN, cover)
    along, across = dice.turned(dice.pick({0: 2, house / 2: 1}))
    plot = house * dice.uniform(1.25, 2), house * dice.uniform(1.5, 2.6)
    (column, x), (row, y) = np.divmod(along / plot[0], 1), np.divmod(across / plot[1], 1)
    number = ((column * 37 + row * 211) % PARCELS).astype(int)
    is_built = (by_parcel(number, where) > 0.5) & (dice.rng.random(PARCELS) < dice.uniform(0.6, 1))[number]
    widths, depths = ((dice.rng.uniform(0.35, 0.58, PARCELS) * house / side)[number] for side in plot)
    is_notch = (x - 0.5) * np.sign(dice.normal(PARCELS))[number] > widths * dice.rng.uniform(0, 2.5, PARCELS)[number]
    roofs = is_built & (abs(x - 0.5) < widths) & (abs(y - 0.5) < depths) & ~(is_notch & (y > 0.55))
    streets = where & (abs((across / plot[1] + 1) % 2 - 1) < dice.uniform(0, 0.2))
    parcel[roofs] = number[roofs]
    return np.where(roofs, ROOF, np.where(streets, ROAD, cover))


def roads(parcel: np.ndarray, house: float, dice: Dice) -> np.ndarray:
    """[H, W] bool: tracks between parcels, or a few long roads."""
    if dice.chance(0.35):
        groups = (parcel + dice.rng.integers(PARCELS)) % PARCELS * dice.rng.integers(2, 9) // PARCELS
        return ndimage.maximum_filter(groups, max(round(house / 4), 2)) > groups
    width = max(house * dice.uniform(0.3, 0.7), dice.uniform(0.8, 2.5))
    return np.any([axis % dice.scale(60, 500) < width for axis in dice.turned(dice.uniform(0, 12))], axis=0)


def _parcels(dice: Dice, side: float) -> np.ndarray:
    """Strips of rectangles, or the cells around random points."""
    along, across = dice.turned(side * dice.pick({0: 2, 0.05: 1, 0.15: 1}))
    if dice.chance(0.6):
        shape = dice.scale(0.45, 2.2)
        strip = (across / (side * shape)).astype(int)
        lengths, shifts = dice.rng.uniform(0.5, 1.8, PARCELS) * side / shape, dice.rng.random(PARCELS)
        return (strip * 173 + (along / lengths[strip] + shifts[strip]).astype(int)) % PARCELS
    is_empty = dice.rng.random(along.shape) > side**-2
    is_empty.flat[dice.rng.integers(is_empty.size, size=3)] = False
    rows, columns = ndimage.distance_transform_edt(is_empty, (1, dice.scale(0.5, 2)), False, True)
    return (rows * dice.size + columns) % PARCELS


def _elevation(dice: Dice) -> np.ndarray:
    """Basins, or the valley of a winding river."""
    if dice.chance(0.5):
        return dice.field(dice.scale(80, 400), dice.uniform(1.6, 2.6))
    valley = abs(dice.field(dice.scale(200, 500), 3) + dice.uniform(0.03, 0.15) * dice.field(60, 1.8))
    return valley / valley.std()


def _appearances(dice: Dice, is_farmed: bool, is_aerial: bool) -> tuple[np.ndarray, ...]:
    """The fields of `Land` from `traits` to `texture_traits`."""
    traits = dice.normal(NOVEL.stop, TRAITS) * dice.uniform(0.4, 1)
    traits[: len(COVERS)] *= 0.55
    traits[: len(COVERS), :4] += np.array(list(COVERS.values()), np.float32)
    traits[FIELDS, :4] += 0.5 * dice.normal(len(FIELDS), 1) * (1, -0.3, 0.7, -0.3)  # From green to bare.
    traits[[*FIELDS, BARE, GRASS], 3] *= 0.7  # In radar, little else is as dark as water.
    if dice.chance(0.4):
        traits[FLOOD] = traits[WATER]
    calm = dice.uniform(0.3, 1)
    spread = abs(dice.normal(NOVEL.stop)) * calm * (dice.uniform(0.15, 0.6) if is_farmed else 0.08)
    spread[[WATER, FLOOD, BURN, ROAD]] *= 0.15
    spread[ROOF] = dice.uniform(0.3, 1)
    strengths = (abs(dice.normal(NOVEL.stop, TEXTURES)) * 0.2 + 0.03) * calm**0.5
    strengths[[WATER, FLOOD]] *= [[0.15], [dice.uniform(0.1, 0.8)]]
    strengths[[ROAD, ROOF]] *= 0.4
    strengths[TOWN, 0], strengths[TREE, 0] = dice.uniform(0.5, 1.1), dice.uniform(0.1, 0.6 if is_aerial else 0.3)
    directions = 0.5 * dice.normal(NOVEL.stop, TEXTURES, TRAITS) + 0.5 * dice.normal(1, TEXTURES, TRAITS)
    directions[..., :4] += 0.6 * np.sign(dice.normal(1, TEXTURES, 1))  # Relief shows in every sensor.
    return traits, spread, dice.normal(PARCELS, TRAITS), strengths[..., None] * directions
