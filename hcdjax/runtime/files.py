"""Small helpers for files."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hcdjax.errors import InputError

DRAFT_PREFIX = ".draft-"
CACHE_BYTES = 10**9  # For the priors, and again for the compiled programs.


def cache_folder() -> Path:
    """Where priors, compiled programs and, by default, downloads are kept."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("HCDJAX_CACHE_DIR") or base / "hcdjax")


@contextmanager
def bounded(cache: Path) -> Iterator[None]:
    """If the block adds to this folder, the files that were used longest ago go until `CACHE_BYTES` are left."""

    def changed_at() -> int:
        return cache.stat().st_mtime_ns if os.path.isdir(cache) else 0

    before = changed_at()
    try:
        yield
    finally:
        if changed_at() != before:
            _trim(cache)


def _trim(cache: Path) -> None:
    files = {}
    for path in cache.rglob("*"):
        with suppress(OSError):  # Another run may be trimming too.
            if path.is_file():
                files[path] = path.stat()
    held = 0
    for path in sorted(files, key=lambda path: max(files[path].st_atime, files[path].st_mtime), reverse=True):
        held += files[path].st_size
        if held > CACHE_BYTES:
            with suppress(OSError):
                path.unlink()


def writable(workdir: str | os.PathLike[str]) -> Path:
    """The folder for a run's results, which need not exist yet."""
    if re.match(r"[a-zA-Z][\w+.-]+:/|/vsi\w+/", os.fspath(workdir)):  # A `Path` keeps one slash of the two.
        raise InputError(f"--workdir={workdir} is an address. Name a local folder, and copy the results from there.")
    folder = Path(workdir).expanduser()
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        fault = "cannot be written to" if existing.is_dir() else "is not a folder"
        raise InputError(f"The results cannot go in {folder}: {existing} {fault}. Choose another --workdir.")
    return folder


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yields a draft to write, which takes the place of `path` only if the block succeeds."""
    draft = path.with_name(f"{DRAFT_PREFIX}{os.getpid()}-{path.name}")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
