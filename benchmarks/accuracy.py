"""Kappa of methods × scenes × seeds, as a table and a box plot, beside the published figures.

A method is a config, perhaps with settings:

    python -m benchmarks.accuracy --methods xnet "cae loss.alignment=0" --scenes italy --seeds 3

A stopped run resumes. Delete the output after a change to the code.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import common, published, runs
from hcdjax.methods import NAMES
from hcdjax.runtime.allocator import keep_freed_memory


def box_plot(path: Path, kappas: dict[str, list[float]], theirs: dict[str, list[float]], metric: str) -> None:
    figure = Figure(figsize=(7, 1 + 0.35 * len(kappas)), layout="constrained")
    axes = figure.add_subplot(xlabel=f"{metric}, over scenes and seeds")
    axes.boxplot(list(kappas.values()), orientation="horizontal", tick_labels=list(kappas), whis=(0, 100))
    marks = [(kappa, line) for line, method in enumerate(kappas, 1) for kappa in theirs[method]]
    if marks:
        axes.scatter(*zip(*marks, strict=True), marker="x", color="tab:blue", zorder=3, label="published")
        axes.legend(loc="upper left")
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = common.parser(__doc__, "accuracy")
    parser.add_argument("--methods", nargs="+", default=[*NAMES, *runs.BASELINES])
    parser.add_argument("--scenes", nargs="+", default=[*common.CROSS_SENSOR, "california_rgb", "taizhou"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--metric", default="kappa", choices=("kappa", "oa", "auc"))
    options = parser.parse_args()
    keep_freed_memory()
    journal = common.Journal(options.output)
    rows, figures, marks = [], {}, {}
    for method in options.methods:
        found = {name: runs.over_seeds(journal, method, name, options.seeds, options.metric) for name in options.scenes}
        theirs = published.KAPPA.get(method, {}) if options.metric == "kappa" else {}
        cells = [runs.cell(values, theirs.get(name)) for name, values in found.items()]
        cross_sensor = [values for name, values in found.items() if name in common.CROSS_SENSOR]
        rows.append([f"`{method}`", *cells, runs.cell([*np.mean(cross_sensor, axis=0)]) if cross_sensor else ""])
        figures[method], marks[method] = np.ravel([*found.values()]).tolist(), [theirs[n] for n in found if n in theirs]
    common.print_table(["Method", *(f"`{name}`" for name in options.scenes), "Cross-sensor mean"], rows)
    box_plot(options.output.with_suffix(".png"), figures, marks, options.metric)


if __name__ == "__main__":
    main()
