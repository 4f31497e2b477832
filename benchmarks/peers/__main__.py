"""hcdjax against the same work in Keras on TensorFlow and in PyTorch. It fails if their values differ.

    pip install -e '.[peers]'
    python -m benchmarks.peers xnet cae prior

The steps have the papers' sizes, 7 and 10 bands, dropout and Adam. The prior has window 20 and stride 5.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks import common, prior
from benchmarks.peers import in_jax, trials
from benchmarks.peers.race import Runner, race, runner

SETTINGS = {  # The best of each framework's counts.
    "keras": ("graph", "graph, one op at a time", "XLA"),
    "torch": ("channels last", "channels first", "channels last, compiled"),
}
SORT_BATCHES = 3, 9, 27  # Windows at a time.
LAPS, FINAL_LAPS = 3, 11  # To choose a setting, and then to measure it.
TOLERANCE = 5e-3  # Rounding can put one activation across the kink of a leaky ReLU, which shows in a small batch.
Figures = dict[str, Any]


def compare_steps(method: str, tiny: bool) -> dict[str, Figures]:
    with runner() as ours:
        problem = ours.call(in_jax.problem, method, {"train.batch": 2, "train.patch": 24} if tiny else {})
        our_values = ours.call(trials.loss_and_gradient, "jax", "", problem)
        our_first_seconds = ours.prepare(trials.step, "jax", "", problem)

        def heat(framework: str, setting: str) -> Figures:
            with runner() as theirs:
                theirs.prepare(trials.step, framework, setting, problem)
                return race(ours, theirs, LAPS)

        def final(framework: str, settings: tuple[str, ...]) -> Figures:
            tried = {} if tiny else {setting: heat(framework, setting) for setting in settings}
            best = min(tried, key=lambda setting: tried[setting]["ratio"], default=settings[0])
            with runner() as theirs:
                first_seconds = theirs.prepare(trials.step, framework, best, problem)
                timing = race(ours, theirs, FINAL_LAPS)
                pairs = zip(theirs.call(trials.loss_and_gradient, framework, best, problem), our_values, strict=True)
                return timing | {
                    "setting": best,
                    "version": theirs.call(trials.version, framework),
                    "first_seconds": first_seconds,
                    "hcdjax_first_seconds": our_first_seconds,
                    "error": float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])),
                    "tried": tried,
                }

        return {framework: final(framework, settings) for framework, settings in SETTINGS.items()}


def compare_priors(bands: tuple[int, int], tiny: bool) -> dict[str, Figures]:
    x, y = prior.images(25 if tiny else 60, bands)

    def timing(ours: Runner, theirs: Runner, batch: int, laps: int) -> Figures:
        theirs.prepare(trials.sorting_prior, x, y, batch)
        return race(ours, theirs, laps)

    with runner() as ours, runner() as theirs:
        ours.prepare(trials.our_prior, x, y)
        best = min(SORT_BATCHES, key=lambda batch: timing(ours, theirs, batch, LAPS)["ratio"])
        figures = timing(ours, theirs, best, FINAL_LAPS)
        error = float(np.abs(ours.result() - prior.averaged(theirs.result(), len(x))).max())
    return {"tensorflow": figures | {"setting": f"full sort of {best} windows", "error": error}}


def main() -> None:
    parser = common.parser(__doc__, "peers")
    parser.add_argument("parts", nargs="+", choices=("xnet", "cae", "prior"))
    parser.add_argument("--tiny", action="store_true")
    options = parser.parse_args()
    if not find_spec("tensorflow") or not find_spec("torch"):
        parser.error("TensorFlow or PyTorch is missing. Run: pip install -e '.[peers]'")
    results = {f"`{part}` step": compare_steps(part, options.tiny) for part in options.parts if part != "prior"}
    if "prior" in options.parts:
        for a, b in prior.BANDS[-1:] if options.tiny else prior.BANDS:
            results[f"Prior, {a} and {b} bands"] = compare_priors((a, b), options.tiny)
    common.save(options.output, results)
    rows = [
        [
            work,
            f"{name}, {peer['setting']}",
            f"{1e3 * peer['hcdjax_seconds']:.0f}",
            f"{1e3 * peer['seconds']:.0f}",
            "{ratio:.3g} ({lowest_ratio:.3g}–{highest_ratio:.3g})".format_map(peer),
            peer["error"],
        ]
        for work, peers in results.items()
        for name, peer in peers.items()
    ]
    common.print_table(["Work", "Peer, at its best", "hcdjax, ms", "Peer, ms", "Ratio (range)", "Difference"], rows)
    if not all(row[-1] < TOLERANCE for row in rows):
        raise SystemExit(f"A peer's values differ from hcdjax's by more than {TOLERANCE}, so its time says nothing.")


if __name__ == "__main__":
    main()
