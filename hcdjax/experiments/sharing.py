"""Lets any number of processes split a list of jobs through the jobs' folders, on one host or on many."""

import logging
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol, TypeVar

import filelock
from tqdm import tqdm

from hcdjax.errors import DifferentRunError, InputError, TrainingError, printable
from hcdjax.runs.folder import is_finished
from hcdjax.runtime.files import write_text
from hcdjax.runtime.progress import progress_bar

ERROR_FILE = "error.txt"
logger = logging.getLogger(__name__)
Value = TypeVar("Value")


class Job(Protocol):
    @property
    def folder(self) -> Path: ...

    def is_done(self) -> bool:
        """Raises a `DifferentRunError` if the folder holds something else that may not be replaced."""

    def do(self, may_replace: bool) -> None: ...


def complete(jobs: Sequence[Job], label: str, overwrite: bool) -> None:
    """Returns when each job is done or has failed, here or in another process. Earlier failures are tried again."""
    failures = {job.folder: _failed_at(job.folder) for job in jobs}
    pending = []
    with progress_bar("resume", len(jobs)) as bar:
        for job in jobs:
            pending += [job] if failures[job.folder] or not _is_surely_done(job) else []
            bar.update()
    pending.sort(key=lambda job: job.folder.exists())  # One that killed its process must not hold up the rest.
    with progress_bar(label, len(jobs), len(jobs) - len(pending)) as bar:
        for timeout in (0, -1):  # The second pass waits for the others, and takes over from any that died.
            for job in list(pending):
                job.folder.mkdir(parents=True, exist_ok=True)
                with suppress(filelock.Timeout), filelock.FileLock(job.folder / ".claim", timeout=timeout):
                    if _failed_at(job.folder) in (0, failures[job.folder]):
                        _attempt(job, overwrite)
                    pending.remove(job)
                    bar.update()
            if pending and not timeout:
                logger.info("Waiting for %d that other processes are working on.", len(pending))


def error_of(folder: Path) -> str:
    """Why its job failed, or else nothing."""
    path = folder / ERROR_FILE
    return path.read_text(encoding="utf-8").partition("\n")[0] if path.exists() else ""


def replacing(work: Callable[[bool], Value], is_allowed: bool) -> Value:
    """`work(overwrite)`, which overwrites only what it cannot go on from."""
    try:
        return work(False)
    except DifferentRunError:
        if not is_allowed:
            raise
    return work(True)


def _is_surely_done(job: Job) -> bool:
    try:
        return job.is_done()
    except DifferentRunError:
        raise
    except Exception:  # The attempt will record it.
        return False


def _attempt(job: Job, overwrite: bool) -> None:
    has_failed = bool(_failed_at(job.folder)) and not is_finished(job.folder)  # Mending the method makes it another.
    try:
        if not job.is_done():
            job.do(overwrite or has_failed)
        (job.folder / ERROR_FILE).unlink(missing_ok=True)
    except DifferentRunError:
        raise
    except Exception as error:  # A user's method may raise anything.
        is_explained = isinstance(error, InputError | TrainingError)
        cause = printable(" ".join((f"{error}" if is_explained else f"{type(error).__name__}: {error}").split()))
        write_text(job.folder / ERROR_FILE, f"{cause}\n" + f"\n{traceback.format_exc()}" * (not is_explained))
        with tqdm.external_write_mode(sys.stderr):
            logger.warning("Failed: %s: %s", job, cause)


def _failed_at(folder: Path) -> int:
    with suppress(FileNotFoundError):
        return (folder / ERROR_FILE).stat().st_mtime_ns
    return 0
