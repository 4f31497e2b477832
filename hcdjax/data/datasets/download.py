"""Downloads a file, and checks it."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TIMEOUT_SECONDS = 10, 60  # For a connection, and for the next bytes on it.
PAUSES = (0.5, 2)  # Seconds before each further try.
logger = logging.getLogger(__name__)


class DownloadError(Exception):
    """Its message goes on from "The file is missing, and"."""


def fetch(url: str, sha256: str | None, path: Path) -> None:
    """The file appears whole and checked, or not at all. A failure that may pass is tried again.

    Without a checksum, the caller has to check what the file holds.
    """
    import pooch

    def download(url: str, draft: str, _: Any) -> None:
        pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)(url, draft, None)
        with open(draft, "rb") as file:
            if file.read(1024).lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"<!", b"<html", b"<head", b"<?xml")):
                raise DownloadError("a web page came in its place, as from a proxy or a network's login")

    for pause in (*PAUSES, None):
        try:
            with _quiet(pooch.get_logger()):
                pooch.retrieve(url, sha256 and f"sha256:{sha256}", path.name, path.parent, downloader=download)
            return
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            cause = f"its download failed ({f'HTTP {status}' if status else type(error).__name__})"
            final = status is not None and status < 500 and status not in (408, 429)
        except ValueError:
            cause, final = "its download does not match the checksum", False
        if final or pause is None:
            raise DownloadError(cause)
        logger.info("%s: %s. Trying again.", path.name, cause)
        time.sleep(pause)


@contextmanager
def _quiet(other: logging.Logger) -> Iterator[None]:
    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    other.addFilter(is_warning)
    try:
        yield
    finally:
        other.removeFilter(is_warning)
