"""The pretrained detector's examples: simulated pairs and squares of labelled ones, each with its guide."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from hcdjax.config import with_overrides
from hcdjax.core import setup
from hcdjax.data.collection import Pairs
from hcdjax.errors import InputError
from hcdjax.methods import pretrained
from hcdjax.methods.pretrained import training
from hcdjax.pair import Pair
from hcdjax.runtime.files import atomic_write
from hcdjax.simulator import simulate_pair
from hcdjax.simulator.dice import Dice, highest
from hcdjax.simulator.pasting import with_pasted_change
from hcdjax.tiling.window import Window
from hcdjax.training.method import calibrated, empty_model
from hcdjax.training.scoring import evenly_lit

MOST_CHANGED = 0.65  # Beyond this share, too little unchanged ground is left to compare the sensors on.
Labelled = tuple[np.ndarray, np.ndarray, np.ndarray]  # Two images, and a truth with NaN for no label.


class Examples:
    """Each depends on the seed and its number alone."""

    def __init__(self, pairs: Pairs, config: ConfigDict, cache: Path) -> None:
        self._pairs, self._cache = pairs, cache
        self._config = with_overrides(config, {"train.steps": 0, "weights": "", "fit.count": 2000})
        places = defaultdict(list)
        for name in pairs.names:
            places[name.partition("/")[2] if config.examples.folder_per_sensor else name].append(name)
        self._places = [names for names in places.values() if any(pairs[name].truth for name in names)]
        if not self._places and config.examples.simulated_share < 1:
            raise InputError("None of the training pairs has a truth. Give a labelled collection.")
        cache.mkdir(parents=True, exist_ok=True)

    def __getitem__(self, number: int) -> np.ndarray:
        if not (path := self._cache / f"{self._config.seed}-{number}.npy").exists():
            with atomic_write(path) as file:
                np.save(file, self._made(number))
        return np.load(path)

    def _made(self, number: int) -> np.ndarray:
        for attempt in range(20):
            dice = Dice(seed := (self._config.seed, number, attempt), training.SIDE)
            is_simulated = dice.chance(self._config.examples.simulated_share)
            before, after, truth = simulate_pair((*seed, 1), training.SIDE) if is_simulated else self._real(dice)
            if np.nanmean(truth) > MOST_CHANGED:
                continue
            try:
                method, data = setup(self._config, before, after, valid=_extent(dice))
            except InputError:  # It is blank.
                continue
            data = {name: np.asarray(each) for name, each in data.items()}
            model = calibrated(method, empty_model(method), data)
            assert method.light
            pair = evenly_lit(Pair.of(data), data["places"], method.light(model, data))
            return training.example(pretrained.channels(pair, pretrained.guide(model, pair)["score"]), truth)
        raise InputError("The training pairs are blank nearly everywhere. Check their bands and their no data.")

    def _real(self, dice: Dice) -> Labelled:
        """A square of one place, with NaN beyond the scene."""
        names = self._places[dice.rng.integers(len(self._places))]
        first, second = (self._pairs[names[i]] for i in dice.rng.integers(len(names), size=2))
        top, left = (int(dice.rng.integers(max(side - training.SIDE, 0) + 1)) for side in first.grid.window.shape)
        window = Window(top, left, training.SIDE, training.SIDE)
        pasted = self._config.examples.pasted_share
        is_one_date = first.name != second.name and dice.chance(pasted)  # Two sensors then show the same ground.
        rasters = first.before, second.before if is_one_date else second.after
        before, after = (_varied(raster.read(window), dice) for raster in rasters)
        labelled = next(scene for name in names if (scene := self._pairs[name]).truth)
        truth = labelled.rasters["truth"].read(window)[..., 0] * (not is_one_date)
        if dice.chance(0.85 if is_one_date else pasted):
            after, where = with_pasted_change(after, truth == 0, dice)
            truth = np.where(where, 1, truth)
        return before, after, truth


def _extent(dice: Dice) -> np.ndarray:
    """[H, W]: where an example has data. The coarsest level of a scene seldom fills its window."""
    height, width = dice.rng.integers(int(0.6 * dice.size), dice.size, 2) if dice.chance(0.3) else (dice.size,) * 2
    valid, (along, _) = (dice.rows < height) & (dice.columns < width), dice.turned()
    return valid & ~highest(along, dice.uniform(0, 0.4)) if dice.chance(0.1) else valid


def _varied(image: np.ndarray, dice: Dice) -> np.ndarray:
    """As another sensor might have given it: with fewer bands, another curve and more noise."""
    image = image[..., [dice.rng.integers(image.shape[2])]] if dice.chance(0.2) else image
    low, high = np.nanmin(image, initial=np.inf), np.nanmax(image, initial=-np.inf)
    curved = ((image - low) / (high - low + 1e-12) + 0.01) ** dice.scale(0.7, 1.4)
    return curved + dice.normal(*image.shape) * dice.uniform(0, 0.02)
