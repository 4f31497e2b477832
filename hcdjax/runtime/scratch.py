"""Room for a map of any size."""

import math
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np

HELD_VALUES = 2**24  # A larger map waits on disk.


def blank(shape: tuple[int, ...], scratch: Path | None) -> Any:
    """A float32 array of NaN. A large one lives in a nameless file in `scratch`, which goes when it does."""
    if math.prod(shape) <= HELD_VALUES:
        return np.full(shape, np.nan, np.float32)
    import h5py

    class OnDisk(h5py.Dataset):
        def __reduce__(self) -> Any:
            return np.asarray, (self[:],)

    file = h5py.File(tempfile.TemporaryFile(dir=scratch), "w")  # noqa: SIM115
    chunks = tuple(min(length, 256) for length in shape)
    values = OnDisk(file.create_dataset("values", shape, np.float32, chunks=chunks, fillvalue=np.nan).id)
    weakref.finalize(values, file.close)  # HDF5 would close it after Python has ended, and crash.
    return values
