"""A setting of the C allocator that makes small train steps on the CPU faster."""

import ctypes
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """Stops glibc from handing XLA's scratch memory back after every step, only to fault it in again.

    It holds for the whole process, so the command line calls it and the library does not.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((M_TRIM_THRESHOLD, 2**29), (M_MMAP_THRESHOLD, 2**28), (M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)
