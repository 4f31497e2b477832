"""Small scenes, files and configs that several tests share."""

import json
import os
import subprocess
import sys
from functools import cache

import jax
import numpy as np
import pytest
import rasterio
from affine import Affine

import hcdjax
from hcdjax.data.datasets.simulated import simulate
from hcdjax.networks.layers import MLP
from hcdjax.training.model import Model
from hcdjax.training.step import Objective, TrainState

KEY = jax.random.key(0)
UTM = {"crs": "EPSG:32633", "transform": Affine(10, 0, 400_000, 0, -10, 5_000_000)}
_SMALL = {"train.steps": 4, "train.batch": 2, "train.patch": 8, "prior.scales": ((1, 10),), "smoothing": 1.0}
TINY = {
    "xnet": {**_SMALL, "network.widths": (4,), "network.discriminator_widths": (3,)},
    "acenet": {**_SMALL, "network.widths": (4,), "network.discriminator_widths": (3,)},
    "cae": {**_SMALL, "network.width": 4, "train.crop": 4},
    "dccae": {**_SMALL, "network.widths": (4,)},
    "sccn": {**_SMALL, "network.width": 4, "train.denoising_steps": 2, "train.steps": 12},
    "can": {
        "network.widths": (4,),
        "network.discriminator_widths": (3,),
        "train.epochs": 2,
        "train.steps_per_epoch": 2,
    },
    "sparse_residual": {
        "network.widths": (6, 3),
        "train.epochs": (3,),
        "no_change.count": 90,
        "prior.scales": ((1, 10),),
    },
    "ccdf": {
        "network.width": 2,
        "network.blocks": 1,
        "network.segmenter_widths": (2, 2),
        "loss.content": 0.0,
        "train.epochs": (1, 1, 1),
        "train.steps_per_epoch": 2,
        "train.batch": 2,
        "train.patch": 8,
        "train.overlap": 2,
    },
    "irg_mcs": {"superpixels": 100},
    "irmad": {},
    "prior": {"prior.scales": ((1, 10), (2, 10))},
    "cross_prediction": {},
    "pretrained": {},
}
COMPILED = [name for name in TINY if name not in ("irg_mcs", "pretrained")]
TRAINED = [name for name in TINY if name not in ("irg_mcs", "irmad", "prior", "cross_prediction", "pretrained")]


def thorough_for(names, *costly):
    """As parameters, of which the `costly` ones run only on request."""
    return [pytest.param(name, marks=[pytest.mark.thorough, pytest.mark.slow] * (name in costly)) for name in names]


def tiny_config(name, settings=()):
    return hcdjax.load_config(name, {"crf.iterations": 0, **TINY[name], **dict(settings)})


def tiny_flags(name, settings=()):
    values = {"crf.iterations": 0, **TINY[name], **dict(settings)}
    return [f"--config={name}", *(f"--config.{key}={value}" for key, value in values.items())]


@cache
def small_pair(height=48, width=64):
    arrays = simulate(height, width, seed=1)
    for array in arrays:
        array.flags.writeable = False
    return arrays


def stretched(distances, valid, deviations=3):
    """The difference image in NumPy: [H, W, K] → [H, W], NaN where not valid."""
    known = distances[valid]
    low, high = known.min(axis=0), np.minimum(known.max(axis=0), known.mean(axis=0) + deviations * known.std(axis=0))
    return np.where(valid, ((distances - low) / (high - low)).clip(0, 1).mean(axis=-1), np.nan)


def pixelwise(**functions):
    """A model whose networks are these functions."""
    modules = tuple((name, MLP((), output=function)) for name, function in functions.items())
    return Model(modules, params={name: {} for name in functions})


def write_raster(path, values, driver="GTiff", **profile):
    values = np.moveaxis(np.atleast_3d(values), -1, 0)
    size = dict(zip(("count", "height", "width"), values.shape, strict=True))
    with rasterio.open(path, "w", driver, **{**size, "dtype": values.dtype, **UTM, **profile}) as file:
        file.write(values)
    return path


def pair_flags(folder, names=("before", "after")):
    """Writes the small pair as GeoTIFFs."""
    arrays = dict(zip(("before", "after", "truth"), small_pair(), strict=True))
    return [f"--{name}={write_raster(folder / f'{name}.tif', np.float32(arrays[name]))}" for name in names]


def read_band(path):
    with rasterio.open(path) as file:
        return file.read(1)


def start(*arguments, **options):
    """The command line as a process of its own."""
    command = [sys.executable, "-m", "hcdjax.main", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finish(process):
    try:
        output = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    return process.returncode, output


def optimised_metrics(config, dataset, data_dir, folder):
    """Of a run on a real scene, in a process of its own: the tests' unoptimised code would take minutes."""
    flags = f"--config={config}", f"--dataset={dataset}", f"--data_dir={data_dir}", "--nodownload"
    status, log = finish(start(*flags, f"--workdir={folder}", env={**os.environ, "XLA_FLAGS": ""}))
    assert status == 0, log
    return json.loads((folder / "metrics.json").read_text())


@cache
def prepared(name):
    """The method, a model with random parameters, and data with gaps and uneven weights."""
    rng, (before, after, _) = np.random.default_rng(0), small_pair()
    config = tiny_config(name, {"loss.output_adversarial": 1} if name == "xnet" else {})
    method, data = hcdjax.setup(config, before, after, valid=rng.random(before.shape[:2]) >= 0.1)
    if "no_change_weight" in data:
        data["no_change_weight"] = jax.device_put(rng.random(data["no_change_weight"].shape, np.float32))
    return method, method.init(KEY, data).model, data


def state_of(method, model, stage=0):
    return method.start_stage(TrainState(0, model, []), stage)


def gradients_of(stage, model, batch):
    """Each term's value, the gradient and the new variables."""
    return Objective(stage, stage.active_terms, model, batch, KEY).differentiate()
