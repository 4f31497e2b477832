"""Timing, tables and result files for the benchmarks."""

import argparse
import json
import multiprocessing
import os
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

import jax

from hcdjax.runtime.files import write_json

CROSS_SENSOR = ("texas", "italy", "shuguang", "yellow_river", "gloucester", "toulouse")


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    result.add_argument("--output", type=Path, default=Path(f"benchmarks/results/{name}.json"))
    return result


def hardware() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "jax": jax.__version__,
    }


def save(path: Path, results: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_json(path, {"hardware": hardware(), "results": results})


def time_call(function: Callable[[], Any]) -> float:
    """Seconds until the result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def time_calls(function: Callable[[], Any], repeats: int) -> float:
    """The median seconds of a call, after a first one that compiles."""
    time_call(function)
    return statistics.median(time_call(function) for _ in range(repeats))


def apart(module: str, function: str, *arguments: Any) -> Any:
    """A call in a process of its own. By name, since that process cannot look a function up in `__main__`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(getattr(import_module(f"benchmarks.{module}"), function), *arguments).result()


def peak_gb(usage: Any) -> float:
    """From a `resource.struct_rusage`."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _cell(value: Any) -> str:
    """A number has three digits, and no exponent if it is large."""
    return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, as the docs hold it."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |")


class Journal:
    """Results by key, saved as they come, so that a stopped benchmark goes on where it was."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._results = json.loads(path.read_text())["results"] if path.exists() else {}

    def get(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._results:
            self._results[key] = compute()
            save(self._path, self._results)
            print(key, self._results[key], flush=True)
        return self._results[key]
