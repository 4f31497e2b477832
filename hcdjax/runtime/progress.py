"""Progress bars, the log's detail, and stage timings."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


def progress_bar(label: str, total: int, done: int = 0) -> tqdm:
    """A bar with the time left. It appears after two seconds, and only while the log is shown."""
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        delay=2,
        leave=False,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        disable=not logging.getLogger("hcdjax").isEnabledFor(logging.INFO),
        bar_format="{desc}: {percentage:3.0f}%|{bar:30}| {elapsed} gone, {remaining} left",
    )


@contextmanager
def quiet() -> Iterator[None]:
    """Silences what is said of each single pair, for work on many. Errors and progress bars still show."""
    parts = ("corrections", "data", "methods", "outputs", "pipeline", "runner", "scaling")
    levels = {logger: logger.level for logger in (logging.getLogger(f"hcdjax.{part}") for part in parts)}
    for logger in levels:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    """Adds the block's wall time to `seconds[stage]`."""
    start = time.perf_counter()
    yield
    seconds[stage] = round(seconds.get(stage, 0.0) + time.perf_counter() - start, 3)
