"""Kappa of methods × scenes × seeds, as a table of medians and a box plot. A stopped run resumes.

A method is a config, perhaps with settings:

    python -m benchmarks.accuracy --methods xnet "cae loss.alignment=0" --scenes italy --seeds 3

Delete the output after a change to the code.
"""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import hcdjax
from benchmarks import common
from hcdjax.allocator import keep_freed_memory
from hcdjax.data.scene import Scene
from hcdjax.methods import NAMES


def score(method: str, scene: Scene, seed: int) -> dict[str, Any]:
    name, *settings = method.split()
    config = hcdjax.load_config(name, {**dict(setting.split("=", 1) for setting in settings), "seed": seed})
    result = hcdjax.run(scene, config)
    jax.clear_caches()  # Hundreds of runs would otherwise keep every program that they compiled.
    figures = {
        key: round(result.metrics[key], 4)
        for key in ("kappa", "oa", "auc", "changed_fraction")
        if key in result.metrics
    }
    return figures | {
        "warnings": len(result.warnings),
        "seconds": round(sum(result.metrics["seconds"].values())),
    }


def box_plot(path: Path, kappas: dict[str, list[float]]) -> None:
    figure = Figure(figsize=(7, 1 + 0.35 * len(kappas)), layout="constrained")
    axes = figure.add_subplot(xlabel="kappa, over scenes and seeds")
    axes.boxplot(list(kappas.values()), orientation="horizontal", tick_labels=list(kappas))
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = common.parser(__doc__, "accuracy")
    parser.add_argument("--methods", nargs="+", default=NAMES)
    parser.add_argument("--scenes", nargs="+", default=[*common.CROSS_SENSOR, "taizhou"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--metric", default="kappa", choices=("kappa", "oa", "auc"))
    options = parser.parse_args()
    keep_freed_memory()
    journal = common.Journal(options.output)
    scenes = {name: hcdjax.load_dataset(name) for name in options.scenes}
    rows, everything = [], {}
    for method in options.methods:
        runs = [
            [
                journal.get(f"{method}|{name}|{seed}", partial(score, method, scene, seed))
                for seed in range(options.seeds)
            ]
            for name, scene in scenes.items()
        ]
        medians = np.median([[run[options.metric] for run in seeds] for seeds in runs], axis=1)
        rows.append([f"`{method}`", *(f"{value:.3f}" for value in (*medians, medians.mean()))])
        everything[method] = [run["kappa"] for seeds in runs for run in seeds]
    common.print_table(["Method", *scenes, "mean"], rows)
    box_plot(options.output.with_suffix(".png"), everything)


if __name__ == "__main__":
    main()
