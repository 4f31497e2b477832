"""Downloads a file, and checks it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hcdjax.data.formats import remote


class DownloadError(Exception):
    """Its message goes on from "The file is missing, and"."""


class _ChecksumError(OSError):
    """It may pass, as a download may have been cut short."""


def fetch(url: str, sha256: str | None, path: Path) -> None:
    """The file appears whole and checked, or not at all. A failure that may pass is tried again.

    Without a checksum, the caller has to check what the file holds.
    """
    import pooch

    def download(url: str, draft: str, _: Any) -> None:
        pooch.HTTPDownloader(timeout=remote.TIMEOUT_SECONDS)(url, draft, None)
        with open(draft, "rb") as file:
            if file.read(1024).lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"<!", b"<html", b"<head", b"<?xml")):
                raise DownloadError("a web page came in its place, as from a proxy or a network's login")

    def attempt() -> None:
        try:
            pooch.retrieve(url, sha256 and f"sha256:{sha256}", path.name, path.parent, downloader=download)
        except ValueError as error:
            raise error if isinstance(error, OSError) else _ChecksumError from None

    try:
        with _quiet(pooch.get_logger()):
            remote.with_retries(attempt, path.name)
    except _ChecksumError:
        raise DownloadError("its download does not match the checksum") from None
    except OSError as error:
        cause = f"HTTP {status}" if (status := remote.status_of(error)) else type(error).__name__
        raise DownloadError(f"its download failed ({cause})") from None


@contextmanager
def _quiet(other: logging.Logger) -> Iterator[None]:
    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    other.addFilter(is_warning)
    try:
        yield
    finally:
        other.removeFilter(is_warning)
