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
from benchmarks.peers.trials import alone

TOLERANCE = 1e-3


def compare_steps(method: str, tiny: bool) -> dict[str, Any]:
    problem = alone(in_jax.problem, method, {"train.batch": 2, "train.patch": 24} if tiny else {})
    results, values = {}, {}
    for framework, (first, *others) in trials.SETTINGS.items():
        timing, values[framework] = alone(trials.steps, framework, first, problem, check=True)
        tried = [
            timing,
            *(alone(trials.steps, framework, each, problem, check=False)[0] for each in others if not tiny),
        ]
        pairs = zip(values[framework], values["jax"], strict=True)
        error = np.max([np.linalg.norm(theirs - ours) / np.linalg.norm(ours) for theirs, ours in pairs])
        results[framework] = min(tried, key=lambda each: each["seconds"]) | {"error": float(error), "tried": tried}
    return results


def compare_priors(bands: tuple[int, int], tiny: bool) -> dict[str, Any]:
    side = 25 if tiny else 60
    (ours, alpha), (theirs, exact) = (alone(trial, side, bands) for trial in (trials.our_prior, trials.sorting_prior))
    count = len(prior.corners(side))
    return {
        "jax": {"setting": "as shipped", "seconds": ours / count, "error": 0.0},
        "tensorflow": {"setting": "full sort", "seconds": theirs / count, "error": float(np.abs(alpha - exact).max())},
    }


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
            results[f"A prior window, {a} and {b} bands"] = compare_priors((a, b), options.tiny)
    common.save(options.output, results)
    rows = [
        [work, 1e3 * ours, f"{name}, {peer['setting']}", 1e3 * peer["seconds"], peer["seconds"] / ours, peer["error"]]
        for work, frameworks in results.items()
        for ours in [frameworks["jax"]["seconds"]]
        for name, peer in frameworks.items()
        if name != "jax"
    ]
    common.print_table(["Work", "hcdjax, ms", "Peer, at its best", "ms", "Ratio", "Difference"], rows)
    if not all(row[-1] < TOLERANCE for row in rows):
        raise SystemExit(f"A peer's values differ from hcdjax's by more than {TOLERANCE}, so its time says nothing.")


if __name__ == "__main__":
    main()
