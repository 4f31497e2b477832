"""Keeps what was slow to decode, since a run passes over its pixels several times."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from hcdjax.runtime.files import cache_folder
from hcdjax.runtime.window import Window

LEAST_SIDE = 256
HELD_BYTES = 2**22  # More goes to disk.


def decoded_once(
    decode: Callable[[Window], np.ndarray], shape: tuple[int, int], block: tuple[int, int]
) -> Callable[[Window], np.ndarray]:
    """`decode`, called at most once for each of the file's blocks, and only for those that are asked for.

    They wait in their own type in a nameless file, which goes when the result does.
    """
    height, width = (side * -(-LEAST_SIDE // side) for side in block)
    whole, store, lock = Window(0, 0, *shape), _scratch(), threading.Lock()
    stored: dict[Window, tuple[int, np.dtype, int]] = {}  # Each cell's place in the store, type and bytes per row.

    def cells(window: Window) -> Iterator[list[Window]]:
        lefts = range(window.left // width * width, window.right, width)
        for top in range(window.top // height * height, window.bottom, height):
            yield [Window(top, left, height, width).overlap(whole) for left in lefts]

    def piece(cell: Window, window: Window) -> np.ndarray:
        if cell not in stored:
            values, start = decode(cell), store.seek(0, 2)
            store.write(values.tobytes())
            stored[cell] = start, values.dtype, values[0].nbytes
        start, dtype, row = stored[cell]
        part = window.overlap(cell).shifted(-cell.top, -cell.left)
        store.seek(start + part.top * row)
        return np.frombuffer(store.read(part.height * row), dtype).reshape(part.height, cell.width, -1)[
            :, part.slices[1]
        ]

    def read(window: Window) -> np.ndarray:
        with lock:
            return np.concatenate([np.hstack([piece(cell, window) for cell in row]) for row in cells(window)])

    weakref.finalize(read, store.close)
    return read


def _scratch() -> IO[bytes]:
    """In the cache, as the system's folder for temporary files is often memory."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError:
        return tempfile.SpooledTemporaryFile(HELD_BYTES)
    return tempfile.SpooledTemporaryFile(HELD_BYTES, dir=str(cache_folder()))
