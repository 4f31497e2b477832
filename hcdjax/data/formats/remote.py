"""Fetches documents and parts of images from a server, with one policy for trying again."""

import io
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from hcdjax.data.formats.network import public, unreachable
from hcdjax.errors import InputError

PAUSES = (0.5, 1.5, 4)  # Seconds before each further try, unless the server asks for longer.
LONGEST_PAUSE = 300
TIMEOUT_SECONDS = 15, 120  # For a connection, and for the next bytes on it.
MOST_WHOLE_BYTES = 2**27  # Of a document, or of an image from a server that serves no ranges.
LEAST_RANGE, MOST_READ_AHEAD, KEPT_RANGES = 2**14, 2**21, 8
Value = TypeVar("Value")
logger = logging.getLogger(__name__)
_thread = threading.local()


def with_retries(attempt: Callable[[], Value], name: str) -> Value:
    """Tries again after an `OSError` that may pass: a lost connection, a cut reply, or a status of 408, 429 or 5xx."""
    for pause in PAUSES:
        try:
            return attempt()
        except OSError as error:
            status, wait = status_of(error), max(pause, _asked_pause(error))
            is_final = isinstance(error, ValueError) or (status and status < 500 and status not in (408, 429))
            if is_final or wait > LONGEST_PAUSE:
                raise
            cause = f"HTTP status {status}" if status else "no whole answer"
            logger.info("%s: %s. Trying again in %.2g s.", name, cause, wait)
        time.sleep(wait)
    return attempt()


def status_of(error: Exception) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _asked_pause(error: Exception) -> float:
    """In seconds, by the reply's Retry-After, which holds seconds or a date."""
    from urllib3 import Retry, exceptions

    with suppress(AttributeError, KeyError, exceptions.InvalidHeader):
        return Retry().parse_retry_after(error.response.headers["Retry-After"])  # type: ignore[attr-defined]
    return 0


def _fetched(attempt: Callable[[], Value], address: str) -> Value:
    try:
        return with_retries(attempt, public(address))
    except (OSError, ValueError) as error:
        raise unreachable(public(address), error) from None


def fetch_json(address: str) -> bytes:
    """Of anything but a JSON document, only the start is read, and nothing is returned."""
    import requests

    def attempt() -> bytes:
        with requests.get(address, stream=True, timeout=TIMEOUT_SECONDS) as response:
            response.raise_for_status()
            content = bytearray()
            for chunk in response.iter_content(2**12):
                content += chunk
                if not content[:64].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") or len(content) > MOST_WHOLE_BYTES:
                    return b""
            return bytes(content)

    return _fetched(attempt, address)


class RemoteFile:
    """A file on a server, read in ranges. GDAL's own client ignores Retry-After, and remembers a failure for good."""

    def __init__(self, address: str) -> None:
        import requests

        self._address, self._session, self._lock = address, requests.Session(), threading.Lock()
        self._ranges: dict[int, bytes] = {}  # By their first byte, the latest used last.
        self.size = 0
        self._ranges.update([_fetched(lambda: self._request(0, LEAST_RANGE), address)])

    def open(self) -> io.RawIOBase:
        return _Handle(self)

    def read(self, start: int, count: int) -> bytes:
        """Reading on from the end of a range fetches twice as much, so that strips do not cost a request each."""
        count = min(count, self.size - start)
        if count <= 0:
            return b""
        with self._lock:
            first = next((x for x, part in self._ranges.items() if x <= start < x + len(part)), None)
            if first is None:
                ahead = max((2 * len(part) for x, part in self._ranges.items() if x + len(part) == start), default=0)
                wanted = max(count, LEAST_RANGE, min(ahead, MOST_READ_AHEAD))
                first, part = _fetched(lambda: self._request(start, wanted), self._address)
            else:
                part = self._ranges.pop(first)
            self._ranges = dict([*self._ranges.items(), (first, part)][-KEPT_RANGES:])
        found = part[start - first : start - first + count]
        return found + self.read(start + len(found), count - len(found))

    def _request(self, start: int, count: int) -> tuple[int, bytes]:
        """The first byte's place, and the bytes."""
        last = min(start + count, self.size or start + count) - 1
        headers = {"Range": f"bytes={start}-{last}", "Accept-Encoding": "identity"}
        with self._session.get(self._address, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as response:
            response.raise_for_status()
            if stated := re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", "")):
                first, content, size = int(stated[1]), response.content, int(stated[2])
            elif response.status_code == 200 and int(response.headers.get("Content-Length", "")) <= MOST_WHOLE_BYTES:
                first, content, size = 0, response.content, len(response.content)
            else:
                raise ValueError("The server serves no ranges.")
        if not first <= start < first + len(content):
            raise OSError("The reply lacks the bytes that were asked for.")
        self.size = size
        return first, content


class _Handle(io.RawIOBase):
    """GDAL calls it from C, where an exception would be lost. So a failure is kept for `raising_failures`."""

    def __init__(self, file: RemoteFile) -> None:
        self._file, self._position = file, 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        if (failures := getattr(_thread, "failures", None)) is None:
            failures = []
        try:
            content = b"" if failures else self._file.read(self._position, self._file.size if size < 0 else size)
        except (InputError, KeyboardInterrupt) as error:
            failures.append(error)
            return b""
        self._position += len(content)
        return content


@contextmanager
def raising_failures() -> Iterator[None]:
    """Raises what a `RemoteFile` met within the block, whatever GDAL made of the missing bytes."""
    failures: list[BaseException] = []
    outer, _thread.failures = getattr(_thread, "failures", None), failures
    try:
        yield
    finally:
        _thread.failures = outer
        if failures:
            raise failures[0] from None
