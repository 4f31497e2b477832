"""Puts Ctrl-C and SIGTERM off until a point at which every process can stop, and nothing is lost."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from hcdjax.tiling import devices

_received: list[int] = []


class Stopped(KeyboardInterrupt):
    """All processes stop here. The argument is the signal's number."""


@contextmanager
def deferred(enabled: bool) -> Iterator[None]:
    """A signal takes effect at the next `check`, or else when the outermost block ends. A second acts at once."""
    if not enabled or not _in_main_thread() or signal.getsignal(signal.SIGTERM) is _note:
        yield
        return
    try:
        with _noting(signal.SIGINT), _noting(signal.SIGTERM):
            yield
        if _received:
            raise KeyboardInterrupt(_received[0])
    finally:
        _received.clear()


def check() -> None:
    """Raises `Stopped` if any process has had a signal. All must check at the same point."""
    if number := devices.largest(_received[0] if _received and _in_main_thread() else 0):
        raise Stopped(number)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _note(number: int, _: object) -> None:
    if _received:
        raise KeyboardInterrupt(number)
    _received.append(number)


@contextmanager
def _noting(number: int) -> Iterator[None]:
    """Python knows nothing of a handler that was set from C, as JAX's own is, so that is put back through C."""
    sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: None
    action = ctypes.create_string_buffer(512)  # Room for any system's `struct sigaction`.
    sigaction(number, None, action)
    handler = signal.signal(number, _note)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if handler is None else handler)
        sigaction(number, action, None)
