"""Checks the operations, and each method's first train steps and inference, against the CPU. Then times them.

    python -m benchmarks.accelerator

A second process computes the CPU's values and times. The table is also written beside --output, as Markdown.
The exit status is 1 if anything is out of tolerance.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import hcdjax
from benchmarks import common
from benchmarks.speed import pure_functions
from benchmarks.workloads import BANDS, Stepper, Workload
from hcdjax.config import fields, with_overrides
from hcdjax.methods import NAMES
from hcdjax.ops.cca import CCA
from hcdjax.pair import Pair
from hcdjax.runtime.allocator import keep_freed_memory
from hcdjax.training.scoring import tile_function

EXACT, ROUNDED = 2e-3, 5e-2  # Convolutions run at the device's default precision, which on a TPU is bfloat16's.
REPEATS = 5
# A CPU splits the batch, and so draws other dropout masks. The content loss would need a download.
COMPARABLE = {"network.dropout": 0.0, "loss.content": 0.0}


class Case(NamedTuple):
    name: str
    tolerance: float
    call: Callable[[], Any]
    compared: Callable[[Any], list[Any]]  # The parts of the first call's result, each held to the tolerance.


class Outcome(NamedTuple):
    tolerance: float
    values: list[np.ndarray]
    milliseconds: float


def cases(methods: list[str], side: int) -> Iterator[Case]:
    for pure in pure_functions(side):  # Singular vectors have no sign, so their correlations stand for them.
        yield Case(pure.name, EXACT, pure.call, lambda out: [out.correlations if isinstance(out, CCA) else out])
    for name in methods:
        config = hcdjax.load_config(name)
        config = with_overrides(
            config, {field: COMPARABLE[field] for field, _ in fields(config) if field in COMPARABLE}
        )
        method, model, data = workload = Workload.of(config, side)
        for stage in method.stages:  # The optimiser's state holds the gradient.
            stepper = Stepper(workload, stage)
            yield Case(f"`{name}` step, {stage.name}", ROUNDED, stepper, lambda out: [out[0].optimizer, out[1]])
        model = replace(model, constants=method.calibrate(model, data))
        on_tile, _ = tile_function(method.measure, model, BANDS, smoothing=0)
        inference = partial(jax.jit(on_tile), *jax.device_put((model, Pair.of(data))))
        yield Case(f"`{name}` inference", ROUNDED, inference, lambda maps: list(maps.values()))


def outcome(case: Case) -> Outcome:
    def floats(tree: Any) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f"])

    values = [floats(part) for part in case.compared(case.call())]
    return Outcome(case.tolerance, values, 1e3 * common.time_calls(case.call, REPEATS))


def on_the_cpu() -> dict[str, tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "outcomes")
        command = [sys.executable, "-m", "benchmarks.accelerator", *sys.argv[1:], f"--reference={path}"]
        subprocess.run(command, env={**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}, check=True)
        return pickle.loads(path.read_bytes())


def compare(found: Outcome, reference: Outcome) -> dict[str, Any]:
    """The error is the largest ‖found − reference‖ / ‖reference‖ of any part, and None if one is not finite."""
    pairs = zip(found.values, reference.values, strict=True)
    error = float(np.max([np.linalg.norm(a - b) / max(np.linalg.norm(b), 1e-30) for a, b in pairs]))
    return {
        "error": error if np.isfinite(error) else None,
        "tolerance": found.tolerance,
        "agrees": error <= found.tolerance,
        "milliseconds": found.milliseconds,
        "cpu_milliseconds": reference.milliseconds,
    }


def main() -> None:
    parser = common.parser(__doc__, "accelerator")
    parser.add_argument("--methods", nargs="*", default=NAMES, choices=NAMES)
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--reference", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    keep_freed_memory()
    outcomes = {case.name: outcome(case) for case in cases(options.methods, 32 if options.tiny else 256)}
    if options.reference:
        options.reference.write_bytes(pickle.dumps({name: tuple(each) for name, each in outcomes.items()}))
        return
    rows = {name: compare(outcomes[name], Outcome(*reference)) for name, reference in on_the_cpu().items()}
    common.save(options.output, rows)
    device, table = f"{jax.device_count()} × {jax.devices()[0].device_kind}", options.output.with_suffix(".md")
    with table.open("w", encoding="utf-8") as file, redirect_stdout(file):
        common.print_table(
            ["Work", "Error", "Tolerance", "Agrees", f"{device}, ms", f"{common.hardware()['cpu']}, ms"],
            [[name, *row.values()] for name, row in rows.items()],
        )
    print(table.read_text(encoding="utf-8"))
    if not all(row["agrees"] for row in rows.values()):
        sys.exit(1)


if __name__ == "__main__":
    main()
