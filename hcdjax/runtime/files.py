"""Small helpers for files."""

import errno
import hashlib
import io
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hcdjax.errors import InputError

DRAFT_PREFIX = ".draft-"
CACHE_BYTES = 10**9  # For the priors, and again for the compiled programs.
DraftOf = Callable[[str | Path], Path]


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
def drafts_in(folder: Path) -> Iterator[DraftOf]:
    """Replaces several of a folder's files, all or none. Yields a function that gives the draft for a name.

    If the block succeeds, the drafts take their places, in the order in which they were asked for. A name whose draft
    was not written is removed.
    """
    drafts, names = folder / f"{DRAFT_PREFIX}{uuid.uuid4().hex[:12]}", {}

    def draft_of(name: str | Path) -> Path:
        names[Path(name)] = draft = drafts / "new" / name
        draft.parent.mkdir(parents=True, exist_ok=True)
        return draft

    try:
        yield draft_of
        for name, draft in names.items():
            (folder / name).parent.mkdir(exist_ok=True)
            for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
                with file.open("r+b") as opened:
                    os.fsync(opened.fileno())
    except OSError as error:
        if DRAFT_PREFIX in str(folder):  # The outer block explains.
            raise
        cause = error.strerror or str(error).replace(f"{drafts / 'new'}{os.sep}", "")
        raise OSError(f"Writing in {folder} failed ({cause}). The earlier files there are unchanged.") from error
    else:
        for number, (name, draft) in enumerate(names.items()):
            if (folder / name).is_dir():
                (folder / name).rename(drafts / str(number))
            draft.replace(folder / name) if draft.exists() else (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


@contextmanager
def atomic_write(path: Path) -> Iterator[io.BytesIO]:
    """What the block writes takes the place of `path`, once it has been stored and read back."""
    yield (buffer := io.BytesIO())
    with drafts_in(path.parent) as draft_of:
        (draft := draft_of(path.name)).write_bytes(buffer.getbuffer())
        if draft.read_bytes() != buffer.getbuffer():
            raise OSError(f"{path.name} does not read back as it was written")


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode(errors="replace"))


def write_in_place(path: Path, content: bytes) -> None:
    """For a file that a GIS may have open, which would go on writing to one that was replaced.

    A draft first shows that there is room, and takes the file's place if writing to that fails.
    """
    with atomic_write(draft := path.with_name(f"{DRAFT_PREFIX}{path.name}")) as buffer:
        buffer.write(content)
    with suppress(OSError), path.open("r+b", buffering=0) as file:
        file.write(content.ljust(path.stat().st_size))
        file.truncate(len(content))
        os.fsync(file.fileno())
    draft.unlink() if path.exists() and path.read_bytes() == content else draft.replace(path)


def check_room(path: Path, size: float) -> None:
    """Before a library writes about `size` bytes there, since libtiff and Orbax print at length when a disk fills."""
    try:
        with path.open("wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, int(size) + 2**16)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # Not every file system can tell.
            raise
    finally:
        path.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
