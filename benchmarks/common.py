"""Timing, tables and result files for the benchmarks."""

import argparse
import json
import math
import multiprocessing
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.runtime.allocator import keep_freed_memory
from hcdjax.runtime.files import write_json
from hcdjax.runtime.hardware import hardware

CROSS_SENSOR = ("texas", "italy", "shuguang", "yellow_river", "gloucester", "toulouse")


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    result.add_argument("--output", type=Path, default=Path(f"benchmarks/results/{name}.json"))
    return result


def comparing_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """For a benchmark that is made of comparisons."""
    keep_freed_memory()
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    result.add_argument("--workdir", type=Path, default=Path("benchmarks/results", name))
    result.add_argument("--overwrite", action="store_true", help="redo the runs whose code or settings were others")
    return result


def over_seeds(comparison: Any, method: str, pair: str, column: str) -> list[float]:
    """A failed run ends the benchmark, whose figures would otherwise be of fewer runs than it says."""
    rows = [row for row in comparison.rows if (row["method"], row["pair"]) == (method, pair)]
    for row in (row for row in rows if row["error"]):
        raise SystemExit(f"{method} failed on {pair}: {row['error']}")
    return [row.get(column, math.nan) for row in rows]


def cell(values: Sequence[float], published: float | None = None) -> str:
    """The mean, any deviation over seeds, and the published figure in brackets."""
    spread = f" ±{np.std(values, ddof=1):.3f}" if np.ptp(values) > 0 else ""
    return f"{np.mean(values):.3f}{spread}" + ("" if published is None else f" ({published:.3f})")


def save(path: Path, results: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_json(path, {"hardware": hardware(), "results": results})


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
