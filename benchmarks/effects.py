"""What each loss term acts on, measured on a trained model. The truth only says which pixels are looked at."""

from typing import Any

import jax
import numpy as np

import hcdjax
from hcdjax.core import training_data
from hcdjax.data.scene import Scene
from hcdjax.pair import DATES
from hcdjax.runs.model import Detector

TRANSLATING = ("xnet", "acenet", "cae", "dccae")
PATCHES, SIDE, MARGIN = 32, 64, 8


def columns(result: hcdjax.Result, scene: Scene) -> dict[str, float]:
    """For `hcdjax.compare`: the accuracy of the best threshold on the unfiltered score, and any `effects`."""
    score, truth = result.unfiltered_score, scene.rasters["truth"].read()[..., 0]
    known = ~np.isnan(score + truth)
    score, changed = score[known], truth[known] == 1
    best = max(np.mean((score > level) == changed) for level in np.quantile(score, np.linspace(0.5, 1, 101)))
    return {"best_oa": best} | (effects(result.model, scene) if result.model.config.method in TRANSLATING else {})


def effects(detector: Detector, scene: Scene) -> dict[str, float]:
    """Of a method that translates, on the same random patches for every run.

    Errors are root mean squares in scaled units, over both dates. The code distance is that between the two dates'
    codes of a pixel, over that of two pixels at random, so 1 means unrelated. All but one are of unchanged ground.
    """
    assert scene.truth
    data = training_data(detector.read(scene, scene.grid.window)) | {"truth": scene.truth.read()[..., 0]}
    sample, (stage,) = hcdjax.sample_patches(PATCHES, SIDE, (*DATES, "valid", "truth")), detector.method.stages

    @jax.jit
    def forward(model: Any, data: Any) -> Any:
        def one(patch: Any) -> Any:
            batch = jax.tree.map(lambda x: x[None], patch)
            maps = {name: x for name, x in (batch | stage.forward(model, batch)).items() if x.ndim > 2}
            return jax.tree.map(lambda x: x[0, MARGIN:-MARGIN, MARGIN:-MARGIN], maps)

        return jax.lax.map(one, sample(jax.random.key(0), data))

    out = jax.device_get(forward(detector.model, data))
    unchanged, changed = (out["valid"] & (out["truth"] == label) for label in (0, 1))

    def error(kind: str, where: np.ndarray) -> float:
        return float(np.sqrt(np.mean([((out[date] - out[f"{date}_{kind}"])[where] ** 2).mean() for date in DATES])))

    found = {
        "changed_error": error("translated", changed),
        "unchanged_error": error("translated", unchanged),
        "cycle_error": error("cycled", unchanged),
    }
    if "before_code" in out:
        x, y = (out[f"{date}_code"][unchanged] for date in DATES)
        paired, shuffled = (np.linalg.norm(x - z, axis=1).mean() for z in (y, np.random.default_rng(0).permutation(y)))
        found["reconstruction_error"] = error("reconstructed", unchanged)
        found["code_distance"] = float(paired / shuffled)
        found["correlation"] = float(hcdjax.weighted_cca(x, y).correlations.mean())
    return found
