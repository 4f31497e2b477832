"""Optical and radar sensors, and all that comes between the ground and an image."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hcdjax.simulator.dice import Dice
from hcdjax.simulator.land import ROOF, TRAITS, TREE, Land

# What a band sees of the first four traits.
VISIBLE, NEAR, SHORT_WAVE, INDEX, RADAR = (
    (1, 0.1, 0.2, 0),
    (0.15, 1, 0.2, 0),
    (0.2, 0.2, 1, 0),
    (-0.7, 0.8, 0, 0),
    (0, 0.1, 0.1, 1),
)
OPTICAL = {
    (VISIBLE,) * 3: 4,
    (VISIBLE,): 1.5,
    (NEAR,): 1.2,
    (INDEX,): 0.3,
    (NEAR, VISIBLE, VISIBLE): 1,
    (SHORT_WAVE, NEAR, VISIBLE): 1.5,
    (VISIBLE, VISIBLE, VISIBLE, NEAR, SHORT_WAVE): 1.2,
}


class Sensor(NamedTuple):
    weights: np.ndarray  # [TRAITS, C]
    is_radar: bool
    noise: float  # In deviations of the image.
    blur: float
    curve: float  # Above 0, bright values are stretched, as on a linear scale of radar.
    is_twin: bool = False  # Both images are of one sensor and nearly one time, as in two surveys by a drone.


def random_sensors(dice: Dice) -> tuple[Sensor, Sensor]:
    first = _sensor(dice, is_radar=dice.chance(0.35))
    if dice.chance(0.04):
        twin = _sensor(dice, is_radar=False)._replace(noise=dice.scale(0.005, 0.05), is_twin=True)
        return twin, twin
    if dice.chance(0.4):
        weights = first.weights + dice.normal(*first.weights.shape) * dice.uniform(0, 0.15)
        return first, first._replace(weights=weights, noise=first.noise * dice.scale(0.6, 1.6))
    return first, _sensor(dice, is_radar=dice.chance(0.15 if first.is_radar else 0.6))


def imaged(lands: tuple[Land, Land], sensors: tuple[Sensor, Sensor], dice: Dice) -> list[np.ndarray]:
    """Both images [H, W, C], which may be a pixel or two apart."""
    before, after = (_image(land, sensor, dice) for land, sensor in zip(lands, sensors, strict=True))
    if not sensors[0].is_twin and dice.chance(0.45):
        reach = dice.pick({1: 3, 2: 1})
        before = _shifted(before, *dice.rng.integers(-reach, reach + 1, 2))
    return [before, after]


def _sensor(dice: Dice, is_radar: bool) -> Sensor:
    bands = [RADAR] * dice.pick({1: 4, 2: 1, 3: 0.5}) if is_radar else dice.pick(OPTICAL)
    weights = dice.normal(TRAITS, 1) * dice.uniform(0.1, 0.35) + dice.normal(TRAITS, len(bands)) * dice.uniform(
        0.04, 0.25
    )
    weights[:4] += np.transpose(bands) * (dice.normal(4, 1) if dice.chance(0.05) else 1)
    noise = dice.scale(0.12, 1.1) if is_radar else dice.scale(0.02, 0.2)
    return Sensor(weights, is_radar, noise, dice.scale(0.35, 1.6), dice.uniform(-0.1, 0.6))


def _image(land: Land, sensor: Sensor, dice: Dice) -> np.ndarray:
    image = land.seen(sensor.weights)
    image = (image - image.mean(axis=(0, 1))) / max(float(image.std()), 0.4)
    if not sensor.is_twin:
        image += _relief(land, sensor, dice)[..., None] + _light(dice)[..., None]
        image = _clouded(image, dice) if not sensor.is_radar and land.house < 4 and dice.chance(0.15) else image
    image = ndimage.gaussian_filter(image, (sensor.blur, sensor.blur, 0), truncate=2.5)
    noise = dice.normal(*image.shape)
    if sensor.is_radar:  # The logarithm of speckle has a long dark tail.
        noise -= dice.uniform(0, 0.15) * noise**2
    grain = dice.uniform(0, 0.9)
    noise = ndimage.gaussian_filter(noise, (grain, grain, 0), truncate=2.5)
    image += noise * (sensor.noise / noise.std())
    image = np.sign(sensor.curve) * np.exp(sensor.curve * image.clip(-8, 8)) if abs(sensor.curve) > 0.05 else image
    if not sensor.is_twin and dice.chance(0.35):  # It was stretched into a picture.
        image = image.clip(*np.quantile(image[::4, ::4], (dice.uniform(0, 0.04), dice.uniform(0.95, 1))))
    return image.astype(np.float32)


def _relief(land: Land, sensor: Sensor, dice: Dice) -> np.ndarray:
    """[H, W]: what is tall casts a shadow, and in radar also lies over the ground towards the sensor."""
    is_tall = np.isin(land.cover, [ROOF, TREE] if land.house >= 4 else [ROOF])
    angle, length = dice.uniform(0, 2 * np.pi), max(land.house * dice.uniform(0.08, 0.45), 1)
    step = length * np.array([np.sin(angle), np.cos(angle)])
    behind, ahead = (_shifted(is_tall, *np.rint(way).astype(int)) for way in (step, -step / 2))
    shadow = (behind | _shifted(is_tall, *np.rint(step / 2).astype(int))) & ~is_tall
    layover = np.float32(dice.uniform(1, 3) * sensor.is_radar) * (ahead ^ is_tall) * ~(behind & is_tall)
    return layover - np.float32(dice.uniform(0.5, 2.2)) * shadow


def _light(dice: Dice) -> np.ndarray:
    """[H, W]: a slope, haze, or the step between two acquisitions of a mosaic."""
    light = np.zeros_like(dice.rows)
    if dice.chance(0.35):
        light += sum(
            dice.uniform(-1, 1) * (2 * axis / dice.size - 1) for axis in (dice.rows, dice.columns)
        ) * dice.scale(0.2, 1.2)
    if dice.chance(0.3):
        light += dice.uniform(0, 0.35) * dice.field(300, 3)
    if dice.chance(0.06):
        light += np.float32(dice.uniform(-0.8, 0.8)) * (dice.columns > dice.uniform(0, dice.size))
    return light


def _clouded(image: np.ndarray, dice: Dice) -> np.ndarray:
    field = dice.field(dice.scale(40, 300), dice.uniform(1.5, 2.1))[..., None]
    opacity = ((field - dice.uniform(0, 2)) * dice.scale(0.5, 4)).clip(0, 1)
    shaded = image - dice.uniform(0, 1.8) * _shifted(opacity, *dice.rng.integers(-25, 26, 2))
    return shaded + opacity * (dice.uniform(2, 6) - shaded)


def _shifted(image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The edge is repeated."""
    for axis, by in enumerate((rows, columns)):
        image = image.take(np.arange(image.shape[axis]) - by, axis, mode="clip")
    return image
