"""What happens to the land between the dates: events, which are change, and the seasons, which are not."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hcdjax.simulator.dice import Dice, highest
from hcdjax.simulator.land import (
    BARE,
    BURN,
    FLOOD,
    GRASS,
    NOVEL,
    PARCELS,
    ROAD,
    ROOF,
    TOWN,
    TRAITS,
    WATER,
    Land,
    built,
    random_textures,
    roads,
)  # fmt: skip
from hcdjax.simulator.sensors import Sensor

LEAST_CONTRAST = 1.05  # That a change needs in its sensor, in deviations of the scene.
Event = tuple[Land, np.ndarray]  # The land afterwards, and where it has changed.


def changed(land: Land, sensor: Sensor, dice: Dice) -> Event:
    """Up to three events that the sensor can see, and then another season."""
    truth, later = np.zeros(land.cover.shape, bool), land
    count = dice.pick({0: 0.08, 1: 0.6, 2: 0.22, 3: 0.1})
    is_small = sensor.is_twin or dice.chance(0.03 if sensor.is_radar else 0.2)
    total = dice.scale(0.004, 0.05) if is_small else dice.scale(0.025, 0.5)
    odds = {_spreading: 2.5, _conversion: 1.2, _construction: 1.5, _roughening: 0.3, _patches: 0.6}
    odds |= {_flood: 8 if sensor.is_radar else 3, _new_banks: 0.8, _new_roads: 0.4}
    odds |= {_patches: 6, _construction: 2} if is_small else {}
    odds |= {_flood: 0.7, _construction: 2 if sensor.is_radar else 8} if land.house >= 4 else {}
    for number, share in enumerate(total * dice.rng.dirichlet(np.full(count, 2))) if count else ():
        for _ in range(3):  # An event may find no ground on which it shows.
            afterwards, where = dice.pick(odds)(later, NOVEL[number], max(share, 0.005), sensor, dice)
            if where.mean() > min(0.3 * max(share, 0.005), 0.015):
                later, truth = afterwards, truth | where
                break
    return later if sensor.is_twin else _another_season(later, dice), truth


def _flood(land: Land, _: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    """It fills the low ground, and dykes hold it to some parcels."""
    depth = dice.uniform(0, 0.6) * dice.field(dice.scale(20, 80), 1.4) - land.elevation
    depth = dice.field(dice.scale(40, 200), 1.8) if dice.chance(0.2) else depth
    if dice.chance(0.4):
        depth += land.by_parcel(depth) + dice.uniform(0, 1) * dice.normal(PARCELS)[land.parcel]
    is_water = land.cover == WATER
    where = tidied(highest(depth, min(1.3 * share + is_water.mean(), 0.8)), dice) & ~is_water
    return _covered(land, where & ~np.isin(land.cover, [ROOF, TOWN] if dice.chance(0.5) else []), FLOOD, sensor)


def _new_banks(land: Land, _: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    """The water shifts, or it sinks."""
    is_water, reach = land.cover == WATER, dice.scale(3, 14)
    depth = ndimage.gaussian_filter(np.float32(is_water), reach / 2) + dice.uniform(0, 0.2) * dice.field(200, 3)
    afterwards = depth.clip(max=1) > dice.uniform(0.5, 0.9)
    dried, where = _covered(land, tidied(is_water & ~afterwards, dice), dice.pick({BARE: 2, GRASS: 1}), sensor)
    later, eroded = _covered(dried, tidied(afterwards & ~is_water, dice), WATER, sensor)
    return later, where | eroded


def _new_roads(land: Land, novel: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    width = max(dice.scale(2.5, 7), land.house / 2)
    lines = [axis % dice.scale(120, 400) < width for axis in dice.turned(dice.uniform(0, 8))]
    where = np.any(lines, axis=0) & highest(dice.field(400, 3), dice.uniform(0.5, 1))
    return _covered(_with_distinct(land, novel, where, sensor, dice), where, dice.pick({ROAD: 1, novel: 1}), sensor)


def _spreading(land: Land, novel: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    """A fire, a clear-cut or a landslide, which may keep to one cover."""
    field = dice.field(dice.scale(60, 500), dice.uniform(1.7, 3)) + _liking(land, dice)
    cover = dice.pick({BURN: 1, BARE: 0.7, novel: 2, _some_cover(land, dice): 1})
    where = tidied(highest(field, share), dice) & (land.cover != WATER)
    return _covered(_with_distinct(land, novel, where, sensor, dice), where, cover, sensor)


def _conversion(land: Land, novel: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    """Whole parcels are put to a new use, or are won from the water."""
    field = dice.field(dice.scale(80, 400), 2.5) + _liking(land, dice)
    where = highest(
        land.by_parcel(field) + dice.uniform(0, 1.5) * dice.normal(PARCELS)[land.parcel] + field / 1e3, share
    )
    cover = dice.pick({WATER: 1, BARE: 1, novel: 2.5, _some_cover(land, dice): 0.5})
    return _covered(_with_distinct(land, novel, where, sensor, dice), where, cover, sensor)


def _patches(land: Land, novel: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    """Halls, ponds or heaps."""
    where = sites(share, dice.scale(4, 50 if share > 0.02 else 20), dice)
    cover = dice.pick({ROOF: 1, WATER: 0.5, novel: 2})
    return _covered(_with_distinct(land, novel, where, sensor, dice), where, cover, sensor)


def _construction(land: Land, _: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    """From the air, the change is often taken to be the new buildings alone, and not their cleared site or streets."""
    field = land.by_parcel(dice.field(dice.scale(40, 300), 2)) + 0.4 * dice.normal(PARCELS)[land.parcel]
    is_free = ~ndimage.maximum_filter(np.isin(land.cover, [ROOF, TOWN, WATER]), max(round(land.house), 1))
    site = highest(field + dice.rows / 1e5, share * (2.5 if land.house >= 3 else 1)) & is_free
    if land.house < 3:
        return _covered(land, tidied(site, dice), TOWN, sensor)
    parcel, ground = land.parcel.copy(), np.where(site & dice.chance(0.5), BARE, land.cover)
    cover = built(ground, parcel, site, land.house, dice)
    if dice.chance(0.3):
        cover[roads(parcel, land.house, dice) & site & (cover != ROOF) & (land.cover != ROOF)] = ROAD
    later, is_new = replace(land, cover=cover, parcel=parcel), cover != land.cover
    if land.house >= 12 and dice.chance(0.85):
        return later, is_new & (cover == ROOF)
    return later, is_new | ndimage.grey_closing(is_new, round(land.house))


def _roughening(land: Land, novel: int, share: float, sensor: Sensor, dice: Dice) -> Event:
    """Only the texture changes, as under rubble or a camp."""
    old = _some_cover(land, dice)
    where = tidied(highest(dice.field(200, 2.5) + 3 * (land.cover == old), share), dice) & (land.cover == old)
    traits, spread, textures = land.traits.copy(), land.parcel_spread.copy(), land.texture_traits.copy()
    traits[novel], spread[novel], textures[novel] = traits[old], spread[old], textures[old]
    brightness = sensor.weights.mean(axis=1)
    added = dice.uniform(0.8, 1.5) * _deviation(land, sensor) + 2 * abs(textures[old, 0] @ brightness)
    textures[novel, 0] = added * brightness / (brightness @ brightness)
    cover = np.where(where, novel, land.cover)
    return replace(land, cover=cover, traits=traits, parcel_spread=spread, texture_traits=textures), where


def _covered(land: Land, where: np.ndarray, cover: int, sensor: Sensor) -> Event:
    """Leaves as they are the covers that the sensor could not tell from the new one."""
    where = where & (_contrasts(land, land.traits[cover], sensor) > LEAST_CONTRAST)[land.cover]
    return replace(land, cover=np.where(where, cover, land.cover)), where


def _with_distinct(land: Land, novel: int, where: np.ndarray, sensor: Sensor, dice: Dice) -> Land:
    """The new cover gets the first of some random traits that stand out from that ground."""
    traits, covers = land.traits.copy(), np.bincount(land.cover[where], minlength=len(land.traits))
    for traits[novel] in dice.normal(6, TRAITS) * dice.uniform(0.8, 1.5):
        if covers @ _contrasts(land, traits[novel], sensor) > 1.6 * LEAST_CONTRAST * covers.sum():
            break
    return replace(land, traits=traits)


def _contrasts(land: Land, traits: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Between each cover [K] and these traits."""
    return np.sqrt((((land.traits - traits) @ sensor.weights) ** 2).mean(axis=1)) / _deviation(land, sensor)


def _deviation(land: Land, sensor: Sensor) -> float:
    """Of the scene in that sensor. Between twin images, far less shows."""
    covers = land.cover[::4, ::4].ravel()
    within = land.parcel_spread**2 * (sensor.weights**2).sum(axis=0).mean()
    within += ((land.texture_traits @ sensor.weights) ** 2).sum(axis=1).mean(axis=1)
    variance = (land.traits @ sensor.weights)[covers].var(axis=0).mean() + within[covers].mean()
    return float(np.sqrt(variance + 0.02)) * (0.25 if sensor.is_twin else 1)


def _some_cover(land: Land, dice: Dice) -> int:
    return int(land.cover.flat[dice.rng.integers(land.cover.size)])


def _liking(land: Land, dice: Dice) -> np.ndarray:
    return np.float32(dice.pick({0: 1, 2: 1})) * (land.cover == _some_cover(land, dice))


def sites(share: float, side: float, dice: Dice) -> np.ndarray:
    """[H, W] bool: rectangles of about that side, which lie near each other and cover up to that share."""
    along, across = dice.turned()
    where, near = (
        np.zeros(along.shape, bool),
        np.flatnonzero(highest(dice.field(200, 2.5), dice.scale(5 * share + 0.03, 3))),
    )
    for middle in dice.rng.choice(near, int(np.clip(share * along.size / side**2, 1, 25))):
        half = side * dice.rng.uniform(0.2, 0.8, 2) * dice.scale(0.6, 1.5)
        where |= (abs(along - along.flat[middle]) < half[0]) & (abs(across - across.flat[middle]) < half[1])
    return where


def tidied(where: np.ndarray, dice: Dice) -> np.ndarray:
    """Without the specks that nobody would label."""
    return ndimage.uniform_filter(np.float32(where), dice.pick({1: 1, 3: 2, 5: 2, 7: 1})) > 0.5


def _another_season(land: Land, dice: Dice) -> Land:
    """Each cover shifts, textures fade into others, and crops rotate among the parcels."""

    def mixed(old: np.ndarray, new: np.ndarray, share: float) -> np.ndarray:
        return (1 - share**2) ** 0.5 * old + share * new

    return replace(
        land,
        traits=land.traits + dice.normal(*land.traits.shape) * dice.uniform(0, 0.25),
        textures=mixed(land.textures, random_textures(dice), dice.uniform(0.1, 0.95)),
        parcel_traits=mixed(land.parcel_traits, dice.normal(PARCELS, TRAITS), dice.uniform(0.05, 0.9)),
    )
