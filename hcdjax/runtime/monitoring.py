"""Shows and stops the tiled work of the core, which knows nothing of terminals or signals."""

from collections.abc import Iterator
from contextlib import contextmanager

from hcdjax.runtime import stopping
from hcdjax.runtime.progress import progress_bar
from hcdjax.tiling import devices, tiles
from hcdjax.tiling.window import Window


@contextmanager
def monitored_tiles() -> Iterator[None]:
    """Within the block, all tiled work shows a progress bar, and stops between tiles on a deferred signal."""

    def monitor(windows: list[Window], label: str) -> Iterator[Window]:
        with progress_bar(label, len(windows)) as bar:
            for number, window in enumerate(windows):
                if number % len(devices.working()) == 0:
                    stopping.check()
                yield window
                bar.update()

    token = tiles.monitor.set(monitor)
    try:
        yield
    finally:
        tiles.monitor.reset(token)
