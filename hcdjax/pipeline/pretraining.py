"""Trains the pretrained detector's weights on simulated pairs and on a labelled collection."""

import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from hcdjax import methods
from hcdjax.config import with_overrides
from hcdjax.core import setup
from hcdjax.data.collection import Pairs
from hcdjax.errors import InputError
from hcdjax.methods import pretrained
from hcdjax.methods.pretrained import training
from hcdjax.pair import Pair
from hcdjax.pipeline.train import Observer, train
from hcdjax.runs.checkpoints import Checkpoints
from hcdjax.runtime.files import atomic_write
from hcdjax.runtime.progress import quiet
from hcdjax.simulator import simulate_pair
from hcdjax.simulator.dice import Dice, highest
from hcdjax.tiling.window import Window
from hcdjax.training.method import Sizes, calibrated, empty_model
from hcdjax.training.model import Tree
from hcdjax.training.scoring import evenly_lit

WEIGHTS = "weights.npz"
SHARD, FRESH, RECALLED = 96, 48, 3000  # Examples: in a shard, new in it, and the latest that the rest are drawn from.
Labelled = tuple[np.ndarray, np.ndarray, np.ndarray]  # Two images, and a truth with NaN for no label.


def pretrain(pairs: Pairs, config: ConfigDict, folder: Path, cache: Path, observer: Observer | None = None) -> Path:
    """Resumes from the checkpoints in `folder`, and gives the file of weights. Examples are kept in `cache`."""
    method = replace(methods.build(config, Sizes(3, 3, training.SIDE**2)), calibrate=lambda model, data: {})
    checkpoints = Checkpoints(folder / "checkpoints", config.checkpoint_seconds)
    with quiet(), ThreadPoolExecutor(1) as pool:
        model, _ = train(
            method, _Shards(Examples(pairs, config, cache), config, pool), config.seed, checkpoints, observer
        )
    with atomic_write(folder / WEIGHTS) as file:
        arrays: dict[str, Any] = {name: x.astype(np.float16) for name, x in flatten_dict(model.params, sep="/").items()}
        np.savez(file, format_version=1, **arrays)
    return folder / WEIGHTS


class Examples:
    """Each depends on the seed and its number alone. Pairs with one truth show one place, so their dates are mixed."""

    def __init__(self, pairs: Pairs, config: ConfigDict, cache: Path) -> None:
        self._pairs, self._cache = pairs, cache
        self._config = with_overrides(config, {"train.steps": 0, "weights": "", "fit.count": 2000})
        places = defaultdict(list)
        for scene in (scene for scene in pairs if scene.truth):
            truth = scene.rasters["truth"].read()
            places[scene.digest(["truth"]) if (truth == 0).any() and (truth == 1).any() else scene.name].append(
                scene.name
            )
        self._places = list(places.values())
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
        before, after = (_varied(raster.read(window), dice) for raster in (first.before, second.after))
        truth = first.rasters["truth"].read(window)[..., 0]
        return _with_pasted_change(before, after, truth, dice) if dice.chance(0.3) else (before, after, truth)


class _Shards(Sequence[Tree]):
    """Each has some new examples among earlier ones. The next is made while one is trained on."""

    def __init__(self, examples: Examples, config: ConfigDict, pool: ThreadPoolExecutor) -> None:
        self._examples, self._pool = examples, pool
        self._count = math.ceil(config.train.steps * config.train.batch / (config.examples.uses * FRESH))
        self._coming: dict[int, Future[Tree]] = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Tree:  # type: ignore[override]
        due = (each for each in (index, index + 1) if each < self._count)
        self._coming = {each: self._coming.get(each) or self._pool.submit(self._made, each) for each in due}
        return self._coming[index].result()

    def _made(self, index: int) -> Tree:
        new = SHARD - FRESH + index * FRESH
        earlier = np.random.default_rng(index).choice(
            np.arange(max(new - RECALLED, 0), new), SHARD - FRESH, replace=False
        )
        return training.training_data([self._examples[number] for number in (*earlier, *range(new, new + FRESH))])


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


def _with_pasted_change(before: np.ndarray, after: np.ndarray, truth: np.ndarray, dice: Dice) -> Labelled:
    """A second kind of change, of a random colour."""
    where = (
        highest(dice.field(dice.scale(60, 300), 2.6), dice.scale(0.01, 0.15)) & (truth == 0) & ~np.isnan(after[..., 0])
    )
    if where.any():
        colour, mean = dice.normal(after.shape[2]) + 1.5 * dice.normal(1), after[where].mean(axis=0)
        colour *= dice.uniform(1.8, 3.5) * np.nanstd(after, axis=(0, 1)) / np.sqrt((colour**2).mean())
        after[where] = mean + dice.uniform(0.3, 1) * (after[where] - mean) + colour
    return before, after, np.where(where, 1, truth)
