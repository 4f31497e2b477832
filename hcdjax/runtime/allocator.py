"""A setting of the C allocator that makes small train steps on the CPU faster."""

import ctypes
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """Stops glibc from handing XLA's scratch memory back after every step, only to fault it in again.

    It holds for the whole process, so the command line calls it and the library does not.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    # glibc 2.34 and older refuse so high a threshold. The other options would then freeze theirs at 128 kB.
    if mallopt(M_MMAP_THRESHOLD, 2**28):
        mallopt(M_TRIM_THRESHOLD, 2**29)
        mallopt(M_ARENA_MAX, 1)
