"""Kappa of methods × scenes × seeds, as a table of medians and a box plot, beside the published figures.

A method is a config, perhaps with settings:

    python -m benchmarks.accuracy --methods xnet "cae loss.alignment=0" --scenes italy --seeds 3

A stopped run resumes. Delete the output after a change to the code.
"""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import hcdjax
from benchmarks import common, published
from hcdjax.data.scene import Scene
from hcdjax.methods import NAMES
from hcdjax.runtime.allocator import keep_freed_memory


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


def row(label: str, figures: dict[str, float], theirs: dict[str, float]) -> list[str]:
    """A cell for each scene, with the published figure in brackets, and the mean of the cross-sensor scenes."""
    cells = [f"{value:.3f}" + (f" ({theirs[name]:.3f})" if name in theirs else "") for name, value in figures.items()]
    cross_sensor = [value for name, value in figures.items() if name in common.CROSS_SENSOR]
    return [label, *cells, f"{np.mean(cross_sensor):.3f}" if cross_sensor else ""]


def box_plot(path: Path, kappas: dict[str, list[float]], theirs: dict[str, list[float]]) -> None:
    figure = Figure(figsize=(7, 1 + 0.35 * len(kappas)), layout="constrained")
    axes = figure.add_subplot(xlabel="kappa, over scenes and seeds")
    axes.boxplot(list(kappas.values()), orientation="horizontal", tick_labels=list(kappas), whis=(0, 100))
    marks = [(kappa, line) for line, method in enumerate(kappas, 1) for kappa in theirs[method]]
    if marks:
        axes.scatter(*zip(*marks, strict=True), marker="x", color="tab:blue", zorder=3, label="published")
        axes.legend(loc="upper left")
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
    rows, kappas, marks = [], {}, {}
    for method in options.methods:
        runs = {
            name: [
                journal.get(f"{method}|{name}|{seed}", partial(score, method, scene, seed))
                for seed in range(options.seeds)
            ]
            for name, scene in scenes.items()
        }
        medians = {name: float(np.median([run[options.metric] for run in seeds])) for name, seeds in runs.items()}
        theirs = {name: kappa for name, kappa in published.KAPPA.get(method, {}).items() if name in scenes}
        rows.append(row(f"`{method}`", medians, theirs if options.metric == "kappa" else {}))
        kappas[method], marks[method] = [run["kappa"] for seeds in runs.values() for run in seeds], [*theirs.values()]
    common.print_table(["Method", *(f"`{name}`" for name in scenes), "Cross-sensor mean"], rows)
    box_plot(options.output.with_suffix(".png"), kappas, marks)


if __name__ == "__main__":
    main()
