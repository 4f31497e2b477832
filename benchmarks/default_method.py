"""The default method's accuracy, kinds, warnings, alignment, invariances and ablation.

    python -m benchmarks.default_method scenes whole warnings look_for --folders FOLDER...

A folder holds NAME_before, NAME_after and NAME_truth files. The scenes that are set aside run only with --aside.
A stopped run resumes. Delete the output after a change to the code.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

import hcdjax
from benchmarks import baselines, common
from benchmarks.runs import parse_settings
from benchmarks.scenes import Case, cases
from hcdjax import metrics
from hcdjax.config import DEFAULT_METHOD
from hcdjax.outputs.report import pictures
from hcdjax.pipeline.judge import DOUBT
from hcdjax.runtime.allocator import keep_freed_memory

ABLATIONS: dict[str, dict[str, Any]] = {
    "nothing removed": {},
    "no alignment": {"align.enabled": False},
    "one round": {"fit.round_count": 1},
    "no roughness": {"fit.roughness": 0},
    "no novelty": {"fit.novelty": 0},
    "no least error": {"fit.least_error": 0},
    "no kinds on the first date": {"vanishing_odds": 0},
    "no reverse prediction": {"reverse_share": 0},
    "no denoising": {"denoising": 0},
    "no caution": {"caution": 0},
}
WHOLE = (
    "italy", "shuguang", "yellow_river", "gloucester", "madeirinha", "farmland", "ottawa",
    "floods_0013", "floods_0057", "floods_0421", "france_10", "france_44",
)  # fmt: skip
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def _regained(image: np.ndarray) -> np.ndarray:
    bands = np.arange(image.shape[2])
    return image * (0.3 + 2 * bands) + 40 * bands - 70


def _shifted(rows: int, cols: int, x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> Arrays:
    return x, ndimage.shift(y, (rows, cols, 0), order=0, mode="nearest"), truth


def _sloped(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> Arrays:
    """The after image is a deviation darker in one corner, and one brighter in the opposite."""
    rise = np.add.outer(*(np.linspace(-0.5, 0.5, length) for length in y.shape[:2]))
    return x, y + rise[..., None] * np.nanstd(y, axis=(0, 1)), truth


def _with_second_kind(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> Arrays:
    """Patches on 6% of the unchanged ground lie 3 deviations from it, opposite the real change. They are unlabelled."""
    changed, unchanged = (truth[..., 0] == label for label in (1, 0))
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=changed.shape), min(changed.shape) / 32)
    room = ndimage.distance_transform_edt(~changed) > 4
    patches = (room & (hills > np.quantile(hills[room], 0.94)))[..., None]
    usual, spread = np.nanmean(y[unchanged], axis=0), np.nanstd(y[unchanged], axis=0)
    real = np.nanmean(y[changed], axis=0) - usual
    second = usual - 3 * real / np.abs(real / spread).max() + 0.3 * (y - usual)
    return x, np.where(patches, second, y), np.where(patches, np.nan, truth)


STRESSES = {"under an illumination gradient": _sloped, "beside a second kind": _with_second_kind}
VARIATIONS: dict[str, Callable[..., Arrays]] = {
    "dates swapped": lambda x, y, t: (y, x, t),
    "flipped, bands reversed": lambda x, y, t: (x[::-1, ::-1, ::-1], y[::-1, ::-1, ::-1], t[::-1, ::-1]),
    "gain and offset": lambda x, y, t: (_regained(x), _regained(y), t),
    **{f"shifted by {shift}": partial(_shifted, *shift) for shift in ((0, 2), (9, -6), (-12, 16))},
}


def _best_choice(kinds: np.ndarray, truth: np.ndarray) -> float:
    """The kappa of a user who knew the truth when choosing among the kinds."""
    known = (kinds != 255) & ~np.isnan(truth)
    wrong, right = (np.bincount(kinds[known & (truth == label)], minlength=7) for label in (0, 1))

    def kappa(chosen: list[int]) -> float:
        tp, fp = int(right[chosen].sum()), int(wrong[chosen].sum())
        return metrics.agreement(metrics.Confusion(tp=tp, fp=fp, fn=int(right.sum()) - tp, tn=int(wrong.sum()) - fp))[
            "kappa"
        ]

    return max(kappa(list(chosen)) for count in range(7) for chosen in combinations(range(1, 7), count))


@dataclass(frozen=True)
class Bench:
    cases: list[Case]
    journal: common.Journal
    folder: Path
    judged: list[str]

    def run(
        self, case: Case, settings: dict[str, Any] | None = None, variation: str = "", method: str = DEFAULT_METHOD
    ) -> dict[str, Any]:
        def measure() -> dict[str, Any]:
            scene = case.open()
            if variation:
                scene = hcdjax.open_scene(
                    *(VARIATIONS | STRESSES)[variation](*(scene.rasters[role].read() for role in ROLES))
                )
            result = hcdjax.run(scene, hcdjax.load_config(method, settings))
            if not settings and not variation and method == DEFAULT_METHOD:
                self.folder.mkdir(parents=True, exist_ok=True)
                drawn = pictures.draw(result._detection.scene, result._detection.maps)
                pictures.side_by_side(drawn, 120).save(self.folder / f"{case.group}_{case.name}.png")
            found = result.metrics
            unchanged = not found["tp"] + found["fn"]
            figure = found["changed_fraction" if unchanged else "kappa"]
            truth = scene.rasters["truth"].read()[..., 0]
            return {
                "figure": round(figure, 4),
                "unchanged": unchanged,
                "warnings": [warning.removeprefix(DOUBT) for warning in result.warnings if DOUBT in warning],
                "best choice": _best_choice(result.change_kind, truth),
                "unlabelled flagged": float(
                    np.isnan(truth[result.change_map == 1]).sum() / max(np.isnan(truth).sum(), 1)
                ),
            }

        return self.journal.get(f"{method}|{case.group}/{case.name}|{settings or ''}|{variation}", measure)

    def groups(self, kept: Collection[bool] = (True, False)) -> dict[str, list[Case]]:
        """Of the cases that are set aside, or not, or both."""
        groups: dict[str, list[Case]] = {}
        for case in (case for case in self.cases if case.aside in kept):
            groups.setdefault(case.group, []).append(case)
        if len(groups) > 2:
            groups["all with change"] = [case for each in groups.values() for case in each if self.has_change(case)]
        return groups

    def table(self, title: str, rows: dict[str, Callable[[Case], float]], groups: dict[str, list[Case]]) -> None:
        """Each row's mean in each group: a kappa, or the flagged share where nothing changed."""
        groups = {group: each for group, each in groups.items() if each}
        means = [
            [name, *(f"{np.mean([*map(row, each)]):.3f}" for each in groups.values())] for name, row in rows.items()
        ]
        common.print_table([title, *(f"{group} ({len(each)})" for group, each in groups.items())], means)

    def has_change(self, case: Case) -> bool:
        return not self.run(case)["unchanged"]

    def figure(self, settings: dict[str, Any] | None = None, variation: str = "") -> Callable[[Case], float]:
        return lambda case: self.run(case, settings, variation)["figure"]


ROLES = ("before", "after", "truth")


def scenes(bench: Bench) -> None:
    """Also writes the contact sheet."""
    runs = {case: bench.run(case) for case in bench.cases}
    listed = [
        [case.group, case.name, "aside" * case.aside, run["figure"], len(run["warnings"])] for case, run in runs.items()
    ]
    common.print_table(["Group", "Scene", "", "Kappa, or flagged share", "Warnings"], listed)
    for title, kept in {"Set aside": {True}, "Used in the design": {False}, "All": {True, False}}.items():
        if groups := bench.groups(kept):
            rows = {"default": bench.figure(), "best choice of kinds": lambda case: bench.run(case)["best choice"]}
            bench.table(title, rows, groups)

    width, height = 530, 175
    sheet = Image.new("RGB", (4 * width, -(-len(runs) // 4) * height), "white")
    for i, (case, run) in enumerate(runs.items()):
        left, top = i % 4 * width, i // 4 * height
        sheet.paste(Image.open(bench.folder / f"{case.group}_{case.name}.png"), (left, top + 14))
        label = f"{case.name}: {run['figure']:.2f}" + ", with a warning" * bool(run["warnings"])
        ImageDraw.Draw(sheet).text((left + 8, top + 2), label, fill="darkblue", font_size=16)
    sheet.save(bench.folder.with_suffix(".png"))


def whole(bench: Bench) -> None:
    """What whole scenes hold and crops do not."""
    rows = {"as it is": bench.figure(), **{name: bench.figure(variation=name) for name in STRESSES}}
    rows["the second kind flagged"] = lambda case: bench.run(case, None, "beside a second kind")["unlabelled flagged"]
    chosen = [case for case in bench.cases if case.name in WHOLE] or bench.cases
    bench.table("Kappa of the first kind", rows, {"scenes": chosen})
    if unchanged := [case for case in bench.cases if not bench.has_change(case)]:
        bench.table(
            "Flagged",
            {"as it is": bench.figure(), "dates swapped": bench.figure(variation="dates swapped")},
            {"unchanged": unchanged},
        )


def warnings(bench: Bench) -> None:
    def warned(method: str, low: float, high: float, kept: set[bool]) -> str:
        name, *settings = method.split()
        runs = [bench.run(case, parse_settings(settings), method=name) for case in bench.cases if case.aside in kept]
        said = [bool(run["warnings"]) for run in runs if not run["unchanged"] and low <= run["figure"] < high]
        return f"{sum(said)} of {len(said)}"

    spans = {"under 0.35": (-1, 0.35), "0.35 to 0.6": (0.35, 0.6), "over 0.6": (0.6, 2)}
    rows = [
        [f"`{method}`, {title}", *(warned(method, *span, kept) for span in spans.values())]
        for method in bench.judged
        for title, kept in {"set aside": {True}, "all": {True, False}}.items()
    ]
    common.print_table(["Warned, by kappa", *spans], rows)


def look_for(bench: Bench) -> None:
    def dark_radar(case: Case) -> float:
        scene = case.open()
        return baselines.agreement(baselines.dark_after(scene), scene)["kappa"]

    rows = {
        "default": bench.figure(),
        "look_for=darker": bench.figure({"look_for": "darker"}),
        "Otsu on the radar alone": dark_radar,
    }
    floods = [case for case in bench.cases if case.group == "floods"]
    bench.table("Floods", rows, {"set aside": [case for case in floods if case.aside], "floods": floods})


def invariance(bench: Bench) -> None:
    rows = {"as it is": bench.figure(), "another seed": bench.figure({"seed": 1})}
    bench.table("Input", rows | {name: bench.figure(variation=name) for name in VARIATIONS}, bench.groups())


def reference(bench: Bench) -> None:
    """For misaligned pairs, of which some have their truth on the after image."""
    variants = {"align.enabled": False}, {}, {"align.reference": "after"}
    rows = [[case.name, *(bench.run(case, settings)["figure"] for settings in variants)] for case in bench.cases]
    common.print_table(["Scene", "Not aligned", "On the before image", "On the after image"], rows)


def ablation(bench: Bench) -> None:
    bench.table("Variant", {name: bench.figure(settings) for name, settings in ABLATIONS.items()}, bench.groups())


def main() -> None:
    parts = {part.__name__: part for part in (scenes, whole, warnings, look_for, invariance, reference, ablation)}
    parser = common.parser(__doc__, "default_method")
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--folders", nargs="+", type=Path, default=[])
    parser.add_argument("--nonamed", action="store_true", help="leave out the named datasets")
    parser.add_argument("--aside", action="store_true")
    parser.add_argument("--judged", nargs="+", default=[DEFAULT_METHOD], help='for warnings: "CONFIG FIELD=VALUE ..."')
    options = parser.parse_args()
    keep_freed_memory()
    chosen = [case for case in cases(options.folders, not options.nonamed) if options.aside or not case.aside]
    for name in options.parts:
        parts[name](Bench(chosen, common.Journal(options.output), options.output.with_suffix(""), options.judged))


if __name__ == "__main__":
    main()
