"""Kappa of methods × scenes × seeds, with the published figures in brackets.

A method is a config, perhaps with settings:

    python -m benchmarks.accuracy --methods xnet "cae loss.alignment=0" --scenes italy --seeds 3

It is `hcdjax.compare`, with two plain detectors added. So it resumes, and several processes can share it.
"""

import numpy as np

import hcdjax
from benchmarks import baselines, common, published
from hcdjax.methods import NAMES


def main() -> None:
    parser = common.comparing_parser(__doc__, "accuracy")
    parser.add_argument("--methods", nargs="+", default=[*NAMES, *baselines.CONFIGS])
    parser.add_argument("--scenes", nargs="+", default=[*common.CROSS_SENSOR, "california_rgb", "taizhou"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--metric", default="kappa", choices=("kappa", "oa", "auc", "unfiltered_auc"))
    options = parser.parse_args()
    methods = {name: baselines.CONFIGS.get(name, name) for name in options.methods}
    found = hcdjax.compare(methods, options.scenes, options.seeds, options.workdir, overwrite=options.overwrite)
    rows = []
    for method in methods:
        figures = {scene: common.over_seeds(found, method, scene, options.metric) for scene in options.scenes}
        theirs = published.KAPPA.get(method, {}) if options.metric == "kappa" else {}
        cross_sensor = [values for scene, values in figures.items() if scene in common.CROSS_SENSOR]
        means = [common.cell(np.mean(cross_sensor, axis=0)) if cross_sensor else ""]
        for name, form in (("unfiltered_auc", ".3f"), ("seconds", ".0f")):
            means.append(f"{np.mean([common.over_seeds(found, method, scene, name) for scene in figures]):{form}}")
        rows.append([f"`{method}`", *(common.cell(x, theirs.get(scene)) for scene, x in figures.items()), *means])
    header = ["Method", *(f"`{name}`" for name in options.scenes), "Cross-sensor mean", "Unfiltered AUC", "Seconds"]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
