"""The papers' experiments, with each published figure in brackets beside ours.

    python -m benchmarks.papers xnet [--schedule paper] [--seeds 5]

Each is a comparison, so it resumes, and several processes can share it.
"""

from argparse import Namespace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

import hcdjax
from benchmarks import common, effects

Rows = dict[str, tuple[str, tuple[float | None, ...]]]  # By label: settings, and the published figure by scene.
TITLES = {
    "kappa": "Kappa",
    "auc": "AUC",
    "oa": "Accuracy",
    "unfiltered_auc": "Unfiltered AUC",
    "best_oa": "Best accuracy",
    "changed_fraction": "Flagged",
    "changed_error": "Error, changed",
    "unchanged_error": "Error, unchanged",
    "cycle_error": "Cycle error",
    "reconstruction_error": "Reconstruction error",
    "code_distance": "Code distance",
    "correlation": "Correlation",
}


class Experiment(NamedTuple):
    config: str
    source: str
    differences: str
    scenes: tuple[str, ...]
    rows: Rows
    metrics: tuple[str, ...] = ("kappa", "unfiltered_auc")  # The published figures are of the first.
    averaged: bool = False  # The paper gives only the mean over its scenes.


def _ablations(*published: float) -> Rows:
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


def _unpublished(settings: dict[str, str]) -> Rows:
    return {label: (each, ()) for label, each in settings.items()}


_SWEEPS = {
    "network.active_share": {0.00625: 0.579, 0.4: 0.764, 0.8: 0.715},
    "loss.weight_decay": {0.0001: 0.801, 0.1: 0.823},
    "loss.sparsity": {0.5: 0.830, 8: 0.832},
    "window": {15: 0.844},
}
_AS_PUBLISHED = "no_change.source=scenes network.active_share=0.1 crf.iterations=0"  # Which `fast` would change.
_TOUATIS = ("italy", "shuguang", "yellow_river", "toulouse")
_ON_ALL_BANDS = "The paper's figures are means of many runs on all bands."
_ERRORS = ("kappa", "unfiltered_auc", "changed_error", "unchanged_error")
_CODES = ("kappa", "unfiltered_auc", "code_distance")
EXPERIMENTS = {
    "xnet": Experiment(
        "xnet_california",
        "Table V",
        _ON_ALL_BANDS,
        ("california",),
        _ablations(0.402, 0.359, 0.392, 0.387, 0.372),
        (*_ERRORS, "cycle_error"),
    ),
    "acenet": Experiment(
        "acenet_california",
        "Table V",
        _ON_ALL_BANDS,
        ("california",),
        _ablations(0.415, 0.367, 0.387, 0.382, 0.350, 0.411, 0.403),
        (*_CODES, "cycle_error", "reconstruction_error"),
    ),
    "xnet_prior": Experiment(
        "xnet",
        "the paper's main claim",
        "The change is large and can be learnt. The paper has no such ablation on this scene.",
        ("texas",),
        _unpublished(
            {
                "Prior, then updates": "",
                "Random, then updates": "train.first_weight=random",
                "Prior alone": "train.first_weight=stretched_prior train.updates=",
                "Prior alone, not stretched": "train.first_weight=prior train.updates=",
                "Random alone": "train.first_weight=random train.updates=",
            }
        ),
        _ERRORS,
    ),
    "prior": Experiment(
        "prior",
        "Figure 9, and Tables II to IV",
        "The paper compares PC and IPC by eye, and scores only IPC; on all bands for texas and california.",
        ("texas", "california", "shuguang"),
        {
            "IPC": ("", (0.956, 0.803, 0.848)),
            "PC": ("prior.frobenius=true", ()),
            "IPC, one scale, stride 20": ("prior.scales=((1,20),) prior.stride=20", ()),
            "PC, one scale, stride 20": ("prior.scales=((1,20),) prior.stride=20 prior.frobenius=true", ()),
        },
        ("auc",),
    ),
    "cae": Experiment(
        "cae",
        "Table VIII",
        "We lack its figures. The paper finds 0.1 best by a little, on a 400² toulouse.",
        ("toulouse",),
        _unpublished({f"λz = {w}": f"loss.alignment={w}" * (w != 0.1) for w in (0, 0.01, 0.1, 0.5, 1, 10)}),
        _CODES,
    ),
    "cae_ablation": Experiment(
        "cae",
        "the paper's main claim",
        "It is meant for the published schedule.",
        ("italy",),
        _unpublished({"λz = 0.1": "", "λz = 0": "loss.alignment=0"}),
        _CODES,
    ),
    "cae_alignment": Experiment(
        "cae",
        "the paper's main claim",
        "In the first quarter of the paper's schedule Π is 0, so that only the alignment relates the sensors.",
        ("toulouse",),
        _unpublished(
            {
                f"{when}, λz = {weight}": f"train.first_weight=zero loss.alignment={weight} {settings}"
                for when, settings, weights in (
                    ("Π stays 0", "train.updates=", (0, 0.1, 25.6)),
                    ("Π stays 0, four times the steps", "train.updates= train.steps=1920", (0, 0.1)),
                    ("Π starts at 0", "", (0, 0.1, 25.6)),
                )
                for weight in weights
            }
        ),
        _CODES,
    ),
    "dccae": Experiment(
        "dccae",
        "Section 3",
        "The paper gives no figures. It finds the input space best, and the other two unsuitable.",
        ("california",),
        _unpublished(
            {
                "Proposed": "",
                "No correlation": "loss.correlation=0",
                "Correlation × 100": "loss.correlation=1",
                "Scored in code space": "space=code",
                "Scored in projected space": "space=projected",
            }
        ),
        ("kappa", "unfiltered_auc", "correlation"),
    ),
    "sparse_residual": Experiment(
        "sparse_residual",
        "Table I",
        "Each scene is left out of its own training.",
        _TOUATIS,
        {"Proposed": (_AS_PUBLISHED, (0.929, 0.980, 0.767, 0.880))},
        ("oa", "kappa", "unfiltered_auc", "changed_fraction", "best_oa"),
    ),
    "sparse_residual_sweeps": Experiment(
        "sparse_residual",
        "Tables V and VI",
        "The paper's figures are means over eleven scenes, of which we have these.",
        _TOUATIS,
        {
            f"{field}={value}": (f"{_AS_PUBLISHED} {field}={value}", (accuracy,))
            for field, sweep in _SWEEPS.items()
            for value, accuracy in sweep.items()
        },
        ("oa",),
        averaged=True,
    ),
    "ccdf": Experiment(
        "ccdf",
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


def methods_of(experiment: Experiment, schedule: str) -> dict[str, str]:
    config = experiment.config + f":{schedule}" * (schedule != "fast")
    return {label: f"{config} {settings}".strip() for label, (settings, _) in experiment.rows.items()}


def report(name: str, options: Namespace) -> None:
    """Other scenes than the paper's have no published figures."""
    experiment, rows = EXPERIMENTS[name], []
    methods, scenes = methods_of(experiment, options.schedule), options.scenes or experiment.scenes
    workdir, extras = options.workdir / options.schedule / name, {"overwrite": options.overwrite}
    comparison = hcdjax.compare(methods, scenes, options.seeds, workdir, columns=effects.columns, **extras)
    for label, (_, published) in experiment.rows.items():
        found = np.array([[common.over_seeds(comparison, label, x, y) for y in experiment.metrics] for x in scenes])
        by_scene = {"mean": found.mean(axis=0)} if experiment.averaged else dict(zip(scenes, found, strict=True))
        for (scene, (first, *others)), theirs in zip_longest(by_scene.items(), () if options.scenes else published):
            place = f", `{scene}`" * (len(by_scene) > 1)
            rows.append([label + place, common.cell(first, theirs), *map(common.cell, others)])
    print(f"\n{name}, {experiment.source}, on the {options.schedule} schedule. {experiment.differences}")
    print(*(f"{scene}: {hcdjax.load_dataset(scene).description}" for scene in scenes), "", sep="\n")
    common.print_table([f"`{experiment.config}`", *map(TITLES.get, experiment.metrics)], rows)


def main() -> None:
    parser = common.comparing_parser(__doc__, "papers")
    parser.add_argument("names", nargs="+", choices=EXPERIMENTS)
    parser.add_argument("--schedule", default="fast", choices=("fast", "paper", "authors"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--scenes", nargs="+", help="in place of the paper's")
    options = parser.parse_args()
    for name in options.names:
        report(name, options)


if __name__ == "__main__":
    main()
