"""The papers' experiments, with each published figure in brackets beside ours.

    python -m benchmarks.papers xnet [--schedule paper] [--seeds 5]

A stopped run resumes. Delete the output after a change to the code.
"""

from typing import NamedTuple

import numpy as np

import hcdjax
from benchmarks import common, runs
from hcdjax.runtime.allocator import keep_freed_memory


class Experiment(NamedTuple):
    """Of the config of its name."""

    source: str
    differences: str
    scenes: tuple[str, ...]
    rows: dict[str, tuple[str, tuple[float | None, ...]]]  # By label: settings, and the published figure by column.
    metric: str = "kappa"
    averaged: bool = False  # The paper gives only the mean over its scenes, which is then the last column.


def _ablations(*published: float) -> dict[str, tuple[str, tuple[float | None, ...]]]:
    settings = {
        "Proposed": "",
        "Discr Output": "loss.output_adversarial=1",
        "No Alpha": "train.first_weight=random",
        "No Cycle": "loss.cycle=0",
        "No Milestones": "train.updates=",
        "No Discr": "loss.adversarial=0",
        "No Recon": "loss.reconstruction=0",
    }
    return {label: (settings[label], (kappa,)) for label, kappa in zip(settings, published, strict=False)}


_SWEEPS = {
    "network.active_share": {0.00625: 0.579, 0.4: 0.764, 0.8: 0.715},
    "loss.weight_decay": {0.0001: 0.801, 0.1: 0.823},
    "loss.sparsity": {0.5: 0.830, 8: 0.832},
    "window": {15: 0.844},
}
_AS_PUBLISHED = "no_change.source=scenes network.active_share=0.1 crf.iterations=0"  # Which `fast` would change.
_ON_ALL_BANDS = "The paper's figures are means of many runs on all bands."
EXPERIMENTS = {
    "xnet": Experiment("Table V", _ON_ALL_BANDS, ("california",), _ablations(0.402, 0.359, 0.392, 0.387, 0.372)),
    "acenet": Experiment(
        "Table V", _ON_ALL_BANDS, ("california",), _ablations(0.415, 0.367, 0.387, 0.382, 0.350, 0.411, 0.403)
    ),
    "prior": Experiment(
        "Figure 9, and Tables II to IV",
        "The paper compares PC and IPC by eye, and scores only IPC; on all bands for texas and california.",
        ("texas", "california", "shuguang"),
        {
            "IPC": ("", (0.956, 0.803, 0.848)),
            "PC": ("prior.frobenius=true", ()),
            "IPC, one scale, stride 20": ("prior.scales=((1,20),) prior.stride=20", ()),
            "PC, one scale, stride 20": ("prior.scales=((1,20),) prior.stride=20 prior.frobenius=true", ()),
        },
        metric="auc",
    ),
    "cae": Experiment(
        "Table VIII",
        "We lack its figures. The paper finds 0.1 best by a little, on all bands of texas and a 400² toulouse.",
        ("texas", "toulouse"),
        {f"λz = {weight}": (f"loss.alignment={weight}" * (weight != 0.1), ()) for weight in (0, 0.01, 0.1, 0.5, 1, 10)},
    ),
    "dccae": Experiment(
        "Section 3",
        "The paper gives no figures. It finds the input space best, and the other two unsuitable.",
        ("texas", "california"),
        {space: ("" if space == "input" else f"space={space}", ()) for space in ("input", "code", "projected")},
    ),
    "sparse_residual": Experiment(
        "Tables I, V and VI",
        "Each scene is left out of its own training. The paper's mean is over eleven scenes, of which we have these.",
        ("italy", "shuguang", "yellow_river", "toulouse"),
        {
            "Proposed": (_AS_PUBLISHED, (0.929, 0.980, 0.767, 0.880, 0.863)),
            **{
                f"{field}={value}": (f"{_AS_PUBLISHED} {field}={value}", (None,) * 4 + (accuracy,))
                for field, sweep in _SWEEPS.items()
                for value, accuracy in sweep.items()
            },
        },
        metric="oa",
        averaged=True,
    ),
    "ccdf": Experiment(
        "Table II",
        "The paper's figures are means of five runs on another scene, hy.",
        ("taizhou",),
        {
            "Neither module": ("reverse_generator=false loss.semantic=0", (0.810,)),
            "Cycle consistency": ("loss.semantic=0", (0.827,)),
            "Semantic consistency": ("reverse_generator=false", (0.825,)),
            "Both": ("", (0.838,)),
        },
    ),
}


def report(name: str, journal: common.Journal, schedule: str, seeds: int, scenes: list[str] | None = None) -> None:
    """Other `scenes` than the paper's have no published figures."""
    experiment, rows = EXPERIMENTS[name], []
    columns = scenes or experiment.scenes
    for label, (settings, published) in experiment.rows.items():
        method = f"{name if schedule == 'fast' else f'{name}:{schedule}'} {settings}".strip()
        found = [runs.over_seeds(journal, method, scene, seeds, experiment.metric) for scene in columns]
        found += [[*np.mean(found, axis=0)]] * experiment.averaged
        theirs = {} if scenes else dict(enumerate(published))
        rows.append([label, *(runs.cell(values, theirs.get(i)) for i, values in enumerate(found))])
    print(f"\n{name}, {experiment.source}: {experiment.metric} on the {schedule} schedule. {experiment.differences}")
    print(*(f"{scene}: {hcdjax.load_dataset(scene).description}" for scene in columns), "", sep="\n")
    common.print_table([f"`{name}`", *(f"`{scene}`" for scene in columns), *["Mean"] * experiment.averaged], rows)


def main() -> None:
    parser = common.parser(__doc__, "accuracy")  # Runs that both need are done once.
    parser.add_argument("names", nargs="+", choices=EXPERIMENTS)
    parser.add_argument("--schedule", default="fast", choices=("fast", "paper", "authors"))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--scenes", nargs="+", help="in place of the paper's")
    options = parser.parse_args()
    keep_freed_memory()
    for name in options.names:
        report(name, common.Journal(options.output), options.schedule, options.seeds, options.scenes)


if __name__ == "__main__":
    main()
