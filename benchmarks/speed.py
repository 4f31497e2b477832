"""Time, throughput and memory of the pure functions, and of each method's train steps and inference.

    python -m benchmarks.speed --methods xnet cae --schedule paper --trace traces

The images have 7 and 10 bands. A trace opens in Perfetto, TensorBoard or XProf.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hcdjax
from benchmarks import common
from benchmarks.operations import count_operations
from benchmarks.workloads import BANDS, Stepper, Workload, random_pair
from hcdjax.config import DEFAULT_METHOD
from hcdjax.methods import NAMES
from hcdjax.ops.crf import dense_crf
from hcdjax.pair import Pair
from hcdjax.runtime.allocator import keep_freed_memory
from hcdjax.training.scoring import tile_function

LEAST_SECONDS = 1.0  # Of steady calls, for each case.


class Case(NamedTuple):
    name: str
    function: Any  # Jitted.
    arguments: Sequence[Any]
    pixels: int  # That one call works through. A row of a table counts as one.
    call: Callable[[], Any]

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], arguments: Sequence[Any], pixels: int) -> "Case":
        function, arguments = jax.jit(function), jax.device_put(arguments)
        return cls(name, function, arguments, pixels, partial(function, *arguments))


def pure_functions(side: int) -> Iterator[Case]:
    x, y = random_pair(side)
    yield Case.of("affinity prior", hcdjax.affinity_prior, (x, y), side**2)

    def crossmodal(x: jax.Array, y: jax.Array) -> jax.Array:
        return hcdjax.crossmodal_distance(hcdjax.affinity_matrix(x), hcdjax.affinity_matrix(y))

    patches = [np.stack([image[i : i + 20, :20].reshape(400, -1) for i in range(10)]) for image in (x, y)]
    yield Case.of("crossmodal distance", jax.vmap(crossmodal), patches, 10 * 400)
    rows = x.reshape(side**2, -1), y.reshape(side**2, -1), x[..., 0].ravel()
    yield Case.of("weighted CCA", hcdjax.weighted_cca, rows, side**2)
    yield Case.of("CRF", dense_crf, (x[..., 0], np.dstack([x, y]), np.ones((side, side), bool)), side**2)


def steps_and_inference(name: str, schedule: str, side: int) -> Iterator[Case]:
    config = hcdjax.load_config(name if name == DEFAULT_METHOD else f"{name}:{schedule}")  # That has one schedule.
    method, model, data = workload = Workload.of(config, side)
    for stage in method.stages:
        stepper, batch = Stepper(workload, stage), jax.eval_shape(stage.sample, jax.random.key(0), data)
        pixels = batch["valid"].size if "valid" in batch else len(jax.tree.leaves(batch)[0])
        yield Case(f"`{name}` step, {stage.name}", stepper.step, stepper.arguments, pixels, stepper)
    model = replace(model, constants=method.calibrate(model, data))
    on_tile, _ = tile_function(method.measure, model, BANDS, smoothing=0)
    yield Case.of(f"`{name}` inference", on_tile, (model, Pair.of(data)), side**2)


def matmul_rate(side: int) -> float:
    """Operations a second in a float32 product on one device, at the precision that the networks use."""
    matrix = jnp.ones((side, side))
    return 2 * side**3 / common.time_calls(lambda: matrix @ matrix, 15)


def measure(case: Case, rate: float, traces: Path | None) -> dict[str, float]:
    start = time.perf_counter()
    traced = case.function.trace(*case.arguments)
    memory = traced.lower().compile().memory_analysis()
    compile_seconds = time.perf_counter() - start
    repeats = int(np.clip(LEAST_SECONDS / common.time_calls(case.call, 1), 3, 200))
    seconds = common.time_calls(case.call, repeats)
    if traces:
        with jax.profiler.trace(traces / case.name.replace("`", ""), create_perfetto_trace=True):
            jax.block_until_ready(case.call())
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return {
        "compile_seconds": compile_seconds,
        "milliseconds": 1e3 * seconds,
        "megapixels_per_second": case.pixels / seconds / 1e6,
        "peak_megabytes": (held + memory.temp_size_in_bytes) / 1e6,
        "share_of_matmul_rate": count_operations(traced.jaxpr.jaxpr) / seconds / rate,
    }


def main() -> None:
    parser = common.parser(__doc__, "speed")
    parser.add_argument("--methods", nargs="*", default=NAMES, choices=NAMES)
    parser.add_argument("--schedule", default="fast", choices=("fast", "paper"))
    parser.add_argument("--trace", type=Path, help="a folder for a profiler trace of each case")
    parser.add_argument("--tiny", action="store_true")
    options = parser.parse_args()
    keep_freed_memory()
    side = 32 if options.tiny else 256
    rate = matmul_rate(8 * side if jax.default_backend() == "cpu" else 32 * side)
    groups = [pure_functions(side), *(steps_and_inference(name, options.schedule, side) for name in options.methods)]
    cases = {case.name: measure(case, rate, options.trace) for group in groups for case in group}
    common.save(options.output, {"matmul_gflops": rate / 1e9, "schedule": options.schedule, "cases": cases})
    print(f"A float32 matrix product runs at {rate / 1e9:.0f} GFLOP/s.\n")
    common.print_table(
        ["Work", "Compile, s", "A call, ms", "Megapixels/s", "Peak MB", "Share of that rate"],
        [[name, *[*case.values()][:-1], f"{case['share_of_matmul_rate']:.0%}"] for name, case in cases.items()],
    )


if __name__ == "__main__":
    main()
