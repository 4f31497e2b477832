"""Runs of a method, which is a config with any settings ("cae loss.alignment=0") or a baseline, kept on disk."""

from functools import partial
from typing import Any

import jax
import numpy as np

import hcdjax
from benchmarks import baselines, effects
from benchmarks.common import Journal
from hcdjax.runtime.compiling import compilation_cache

BASELINES = {"grey_difference": baselines.grey_difference, "otsu_after": baselines.otsu_after}
SEEDLESS = ("irmad", "prior", *BASELINES)


def over_seeds(
    journal: Journal, method: str, scene: str, seeds: int, metric: str = "kappa", probed: bool = False
) -> list[float]:
    """With `probed`, a run also measures what `benchmarks.effects` does."""
    count = 1 if method.split()[0].partition(":")[0] in SEEDLESS else seeds
    runs = (
        journal.get(f"{method}|{scene}|{seed}", partial(_score, method, scene, seed, probed)) for seed in range(count)
    )
    return [run.get(metric, np.nan) for run in runs]


def cell(values: list[float], published: float | None = None) -> str:
    """The mean, the deviation over seeds, and the published figure in brackets."""
    spread = f" ±{np.std(values, ddof=1):.3f}" if len(values) > 1 else ""
    return f"{np.mean(values):.3f}{spread}" + ("" if published is None else f" ({published:.3f})")


def parse_settings(words: list[str]) -> dict[str, str]:
    """Each FIELD=VALUE, as `load_config` takes them."""
    return dict(word.split("=", 1) for word in words)


def _score(method: str, dataset: str, seed: int, probed: bool) -> dict[str, Any]:
    (name, *settings), scene = method.split(), hcdjax.load_dataset(dataset)
    probes: dict[str, float] = {}
    if name in BASELINES:
        metrics: dict[str, Any] = baselines.agreement(BASELINES[name](scene), scene)
    else:
        fields = {**parse_settings(settings), "seed": seed, "dataset": dataset}
        result = hcdjax.run(scene, hcdjax.load_config(name, fields))
        metrics = result.metrics
        probes = _probes(result.model, scene) if probed else {}
        jax.clear_caches()  # Hundreds of runs would otherwise keep every program that they compiled.
    figures = {key: round(metrics[key], 4) for key in ("kappa", "oa", "auc", "changed_fraction") if key in metrics}
    return (
        figures
        | {key: round(value, 4) for key, value in probes.items()}
        | {"edition": scene.description, "seconds": round(sum(metrics.get("seconds", {}).values()))}
    )


def _probes(model: Any, scene: Any) -> dict[str, float]:
    with compilation_cache():
        translates = model.config.method in effects.TRANSLATING
        return effects.unfiltered(model, scene) | (effects.effects(model, scene) if translates else {})
