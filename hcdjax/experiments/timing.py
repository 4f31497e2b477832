"""Compiles a program, and measures its time, throughput, arithmetic and memory."""

import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hcdjax.experiments.operations import count_operations

LEAST_SECONDS = 1.0  # Of steady calls.


def time_call(function: Callable[[], Any]) -> float:
    """Seconds until the result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def time_calls(function: Callable[[], Any], repeats: int) -> float:
    """The median seconds of a call, after a first one that compiles."""
    time_call(function)
    return statistics.median(time_call(function) for _ in range(repeats))


def compiled(function: Any, arguments: Sequence[Any]) -> tuple[Any, dict[str, float]]:
    """A jitted function's executable, and what is known before it runs. The memory is XLA's account, for one device."""
    start = time.perf_counter()
    traced = function.trace(*arguments)
    executable = traced.lower().compile()
    found = {"compile_seconds": time.perf_counter() - start, "operations": count_operations(traced.jaxpr.jaxpr)}
    if memory := executable.memory_analysis():
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        found["peak_megabytes"] = (held + memory.temp_size_in_bytes) / 1e6
    return executable, found


def steady_figures(
    call: Callable[[], Any], pixels: int, known: dict[str, float], trace: Path | None
) -> dict[str, float]:
    """`known` with the figures of a call that has run before. `trace` is a folder for a profile of one more call."""
    times = [time_call(call)]
    times += [time_call(call) for _ in range(int(np.clip(LEAST_SECONDS / times[0], 2, 200)))]
    seconds = statistics.median(times)
    if trace:
        with jax.profiler.trace(trace, create_perfetto_trace=True):
            jax.block_until_ready(call())
    rate = {"gflops": known["operations"] / seconds / 1e9} if "operations" in known else {}
    return known | {"milliseconds": 1e3 * seconds, "megapixels_per_second": pixels / seconds / 1e6} | rate


def matmul_gflops() -> float:
    """Of a float32 product on one device, at the precision that the networks use."""
    side = 1536 if jax.default_backend() == "cpu" else 8192
    matrix = jnp.ones((side, side), jnp.float32)
    return 2 * side**3 / time_calls(lambda: matrix @ matrix, 7) / 1e9
