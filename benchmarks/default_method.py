"""The default method's accuracy, its restraint on unchanged ground, its invariances and its ablation.

    python -m benchmarks.default_method scenes crops invariance ablation

A stopped run resumes. Delete the output after a change to the code.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import hcdjax
from benchmarks import common
from benchmarks.accuracy import score
from hcdjax.config import DEFAULT_METHOD
from hcdjax.data.datasets import catalogue
from hcdjax.data.scene import Scene

GROUPS = {
    "cross-sensor": common.CROSS_SENSOR,
    "others": ("city", "farmland", "madeirinha", "wenchuan", "taizhou"),
    "floods": tuple(name for name in catalogue() if name.startswith("floods")),
}
CROPS = {  # Rows and columns. The first ones hold no labelled change, or next to none.
    "texas 950:1534 0:808": "unchanged",
    "italy 0:300 0:125": "unchanged",
    "shuguang 240:593 0:600": "unchanged",
    "yellow_river 0:70 0:291": "unchanged",
    "toulouse 260:500 0:270": "unchanged",
    "city 0:250 0:380": "unchanged",
    "wenchuan 0:100 0:170": "unchanged",
    "spain 0:512 0:512": "unchanged",
    "texas 805:1534 0:808": "changed",
    "shuguang 215:593 200:921": "changed",
    "texas 200:900 180:700": "changed",
    "italy 90:190 150:340": "changed",
}
ABLATIONS = {
    "nothing removed": "",
    "no reweighting": "fit.round_count=1 fit.stiff_rounds=0",
    "no stiff rounds": "fit.stiff_rounds=0",
    "always harsh weights": "fit.well_explained=2",
    "no novelty": "fit.novelty=0",
    "no least error": "fit.least_error=0",
    "equal directions": "fit.tail_power=0",
    "no pooling": "pooled_share=0",
    "no denoising": "denoising=0",
    "Otsu for the knee": "cut=otsu",
}
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def _regained(image: np.ndarray) -> np.ndarray:
    bands = np.arange(image.shape[2])
    return image * (0.3 + 2 * bands) + 40 * bands - 70


VARIATIONS: dict[str, Callable[..., Arrays]] = {
    "as it is": lambda x, y, t: (x, y, t),
    "dates swapped": lambda x, y, t: (y, x, t),
    "flipped": lambda x, y, t: (x[::-1, ::-1], y[::-1, ::-1], t[::-1, ::-1]),
    "bands reversed": lambda x, y, t: (x[..., ::-1], y[..., ::-1], t),
    "gain and offset": lambda x, y, t: (_regained(x), _regained(y), t),
    "shifted 2 pixels": lambda x, y, t: (np.pad(x, ((0, 0), (2, 0), (0, 0)), "edge")[:, :-2], y, t),
}


class Scope(NamedTuple):
    """What the four parts run."""

    groups: dict[str, tuple[str, ...]] = GROUPS
    crops: dict[str, str] = CROPS
    varied_scenes: tuple[str, ...] = ("italy", "shuguang", "yellow_river", "toulouse", "city", "wenchuan", "taizhou")
    variations: dict[str, Callable[..., Arrays]] = VARIATIONS
    ablated_groups: dict[str, tuple[str, ...]] = GROUPS | {
        "cross-sensor": ("italy", "yellow_river", "toulouse"),
        "simulated": ("simulated",),
    }
    ablations: dict[str, str] = ABLATIONS


TINY = Scope(
    groups={"simulated": ("simulated",)},
    crops={"simulated 0:256 0:320": "changed"},
    varied_scenes=("simulated",),
    variations={"flipped": VARIATIONS["flipped"]},
    ablated_groups={"simulated": ("simulated",)},
    ablations={"nothing removed": ""},
)


def arrays(name: str) -> Arrays:
    scene = hcdjax.load_dataset(name)
    before, after = scene.before.read(), scene.after.read()
    return before, after, scene.truth.read()[..., 0] if scene.truth else np.zeros(before.shape[:2])


def scene_of(before: np.ndarray, after: np.ndarray, truth: np.ndarray) -> Scene:
    return replace(hcdjax.open_scene(before, after, truth), name="array")


def run(journal: common.Journal, name: str, seed: int = 0, settings: str = "") -> dict[str, Any]:
    method = f"{DEFAULT_METHOD} {settings}".strip()
    return journal.get(f"{method}|{name}|{seed}", lambda: score(method, hcdjax.load_dataset(name), seed))


def scenes(journal: common.Journal, scope: Scope, seeds: int) -> None:
    rows = []
    for group, names in scope.groups.items():
        runs = [[run(journal, name, seed) for seed in range(seeds)] for name in names]
        kappas = np.array([[each["kappa"] for each in row] for row in runs])
        warned = [sum(each["warnings"] > 0 for each in row) for row in runs]
        rows += [
            [f"`{n}`", f"{k.mean():.3f}", f"{k.std():.3f}", w] for n, k, w in zip(names, kappas, warned, strict=True)
        ]
        rows.append([f"**{group}**", f"**{kappas.mean():.3f}**", "", ""])
    common.print_table(["Scene", "Mean kappa", "Deviation", "Seeds that warn"], rows)


def crops(journal: common.Journal, scope: Scope, seeds: int) -> None:
    rows = []
    for crop, kind in scope.crops.items():
        name, *spans = crop.split()
        window = tuple(slice(*map(int, span.split(":"))) for span in spans)
        parts = [array[window] for array in arrays(name)]
        runs = [
            journal.get(f"{crop}|{seed}", partial(score, DEFAULT_METHOD, scene_of(*parts), seed))
            for seed in range(seeds)
        ]
        flagged, kappa = (np.mean([each[key] for each in runs]) for key in ("changed_fraction", "kappa"))
        rows.append([crop, f"{parts[2].mean():.1%}", f"{flagged:.1%}", f"{kappa:.2f}" if kind == "changed" else ""])
    common.print_table(["Scene, rows, columns", "Labelled as changed", "Flagged", "Kappa"], rows)


def invariance(journal: common.Journal, scope: Scope, seeds: int) -> None:
    names = scope.varied_scenes

    def kappa(name: str, label: str, vary: Callable[..., Arrays]) -> str:
        result = journal.get(f"{name}|{label}", lambda: score(DEFAULT_METHOD, scene_of(*vary(*arrays(name))), 0))
        return f"{result['kappa']:.3f}"

    rows = [[label, *(kappa(name, label, vary) for name in names)] for label, vary in scope.variations.items()]

    def in_decibels(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> Arrays:
        return 10 * np.log10(np.maximum(x, x[x > 0].min())), y, truth

    linear_radar = ("city", "wenchuan")
    rows.append(["radar in dB", *(kappa(name, "dB", in_decibels) if name in linear_radar else "" for name in names)])
    common.print_table(["Input", *names], rows)


def ablation(journal: common.Journal, scope: Scope, seeds: int) -> None:
    def kappa(names: tuple[str, ...], settings: str) -> str:
        return f"{np.mean([run(journal, name, 0, settings)['kappa'] for name in names]):.3f}"

    groups = scope.ablated_groups
    rows = [[label, *(kappa(names, each) for names in groups.values())] for label, each in scope.ablations.items()]
    common.print_table(["Variant", *groups], rows)


def main() -> None:
    parts = {part.__name__: part for part in (scenes, crops, invariance, ablation)}
    parser = common.parser(__doc__, "default_method")
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tiny", action="store_true")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](common.Journal(options.output), TINY if options.tiny else Scope(), options.seeds)


if __name__ == "__main__":
    main()
