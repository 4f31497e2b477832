"""Keeps compiled programs on disk between runs."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import imagecodecs
import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from hcdjax.runtime.files import bounded, cache_folder


def use_compilation_cache() -> dict[str, Any]:
    """Keeps compiled programs between runs, unless the user has set JAX's cache up. Returns the settings it replaced.

    Not on several hosts: only the first would store a program, and then skip a compilation that GPUs do together.
    """
    folder, found = cache_folder() / "jax", jax.config.values
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    replaced = {name: found[name] for name in settings}
    if not replaced["jax_compilation_cache_dir"] and jax.process_count() == 1:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            _drop_damaged(folder)
            _set_cache(settings)
            return replaced
    return {}


@contextmanager
def compilation_cache() -> Iterator[None]:
    """`use_compilation_cache` for one block. The programs that are in memory stay there."""
    replaced = use_compilation_cache()
    try:
        with bounded(cache_folder() / "jax"):
            yield
    finally:
        if replaced:
            _set_cache(replaced)


@contextmanager
def without_compilation_cache() -> Iterator[None]:
    """For timing the compiler, whoever has set a cache up."""
    was_on = jax.config.values["jax_enable_compilation_cache"]
    _set_cache({"jax_enable_compilation_cache": False})
    try:
        yield
    finally:
        _set_cache({"jax_enable_compilation_cache": was_on})


def _drop_damaged(folder: Path) -> None:
    """JAX writes an entry in place and never replaces it, so a killed run or a full disk would spoil it for good."""
    stamp = folder.with_name("jax-checked")
    since = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache"):
        with suppress(OSError):  # Another run may be at it too.
            if entry.stat().st_ctime >= since and not _is_whole(entry.read_bytes()):
                entry.unlink()


def _is_whole(entry: bytes) -> bool:
    try:
        return bool((imagecodecs.zstd_decode if imagecodecs.zstd_check(entry) else zlib.decompress)(entry))
    except (zlib.error, imagecodecs.ZstdError):
        return False


def _set_cache(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX holds on to the folder that it first opened.
