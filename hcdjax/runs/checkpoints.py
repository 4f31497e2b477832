"""Orbax checkpoints that carry a format version and a checksum, and are written atomically."""

import hashlib
import json
import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import logging as absl_logging
from flax.traverse_util import flatten_dict, unflatten_dict

from hcdjax.errors import InputError, TrainingError
from hcdjax.runs.released.models import with_variables
from hcdjax.runtime.files import DRAFT_PREFIX, check_room, drafts_in, sha256, write_json
from hcdjax.training.model import Tree

# A model knows its images' units since 2, their bands and values since 3, and keeps any Flax collection since 4.
FORMAT_VERSION = 4
DIGESTS = "digests.json"
KEPT = 2  # The one before the last stands in if the last is damaged.
logger = logging.getLogger(__name__)


class DamagedCheckpointError(InputError):
    """A checkpoint cannot be read, or does not match its checksum."""


def save_tree(path: Path, tree: Tree) -> None:
    """Stores nested dicts of arrays. Only the first process writes."""
    arrays = {key: np.asarray(value) for key, value in flatten_dict(tree).items()}
    if jax.process_index():
        return
    stored = {
        "format_version": np.array(FORMAT_VERSION),
        "checksum": checksum(tree),
        **unflatten_dict(arrays),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with drafts_in(path.parent) as draft_of:
        check_room(draft := draft_of(path.name), sum(each.nbytes + 2**14 for each in arrays.values()))
        try:
            with _quiet_absl():
                _checkpointer().save(draft.resolve(), stored)
            load_tree(draft)
        except Exception as error:  # TensorStore reports a full disk as a ValueError.
            cause = "No space left on device" if "No space left" in str(error) else str(error).splitlines()[0][:200]
            raise OSError(cause) from error
        files = sorted(file for file in draft.rglob("*") if file.is_file())
        write_json(draft / DIGESTS, {file.relative_to(draft).as_posix(): sha256(file) for file in files})


def load_tree(path: Path) -> Tree:
    try:
        with _quiet_absl():
            tree = _restore(path.resolve())
        version, expected = int(tree.pop("format_version")), tree.pop("checksum")
    except Exception as error:  # Orbax, TensorStore and JSON each have their own.
        raise DamagedCheckpointError(f"The checkpoint {path} cannot be read.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer hcdjax (format {version}). Upgrade to read it.")
    if not np.array_equal(expected, checksum(tree)):
        raise DamagedCheckpointError(f"The checkpoint {path} does not match its checksum.")
    return with_variables(tree) if version < 4 else tree


@dataclass(frozen=True)
class Checkpoints:
    """The last training states of one run, in folders named by step."""

    folder: Path
    interval: float  # Seconds of training between saves.

    def save(self, step: int, tree: Tree) -> None:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.device_get(tree["params"]))):
            raise TrainingError(f"The parameters are not finite at step {step}. Lower the learning rate.")
        if step in self._steps():
            return
        save_tree(self.folder / str(step), tree)
        for old in self._steps()[:-KEPT]:
            self._remove(self.folder / str(old))

    def restore(self) -> Tree | None:
        """The newest sound checkpoint. Damaged and half-written ones are removed."""
        for unfinished in (*self.folder.glob("*tmp*"), *self.folder.glob(f"{DRAFT_PREFIX}*")):
            self._remove(unfinished)
        for step in reversed(self._steps()):
            try:
                return load_tree(self.folder / str(step))
            except DamagedCheckpointError as error:
                logger.warning("%s Going back to the state before it.", error)
                self._remove(self.folder / str(step))
        return None

    def _steps(self) -> list[int]:
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdigit())

    @staticmethod
    def _remove(path: Path) -> None:
        if jax.process_index() == 0:
            shutil.rmtree(path, ignore_errors=True)


def _restore(path: Path) -> Tree:
    # When one array fails, Orbax closes its event loop under the reads of the others. So it gets sound files only.
    digests = json.loads((path / DIGESTS).read_bytes()) if (path / DIGESTS).exists() else {}
    if any(sha256(path / name) != digest for name, digest in digests.items()):
        raise ValueError("A file has changed.")
    if not (path / "manifest.ocdbt").exists():
        return _checkpointer().restore(path)
    with tempfile.TemporaryDirectory() as plain:  # Format 1 used OCDBT, which misreads a path with `[` in it.
        return _checkpointer().restore(shutil.copytree(path, Path(plain, "checkpoint"), copy_function=shutil.copyfile))


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, and `detect` without a folder never needs it.

    me = jax.process_index()  # Every process holds the whole state, so none waits for another.
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=False, multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


@contextmanager
def _quiet_absl() -> Iterator[None]:
    """Orbax logs through Abseil, which gives the root logger a handler for good if it finds none."""
    absl, stand_in = absl_logging.get_absl_logger(), logging.StreamHandler()
    with ExitStack() as stack:
        absl.addFilter(_is_worth_logging)
        stack.callback(absl.removeFilter, _is_worth_logging)
        if not logging.root.handlers:
            stand_in.setLevel(logging.WARNING)
            logging.root.addHandler(stand_in)
            stack.callback(logging.root.removeHandler, stand_in)
        yield


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Orbax warns of every checkpoint without OCDBT."""
    return "Skipping merge of OCDBT" not in str(record.msg)


def checksum(tree: Tree) -> np.ndarray:
    digest, arrays = hashlib.sha256(), flatten_dict(tree)
    for key in sorted(arrays):
        digest.update(repr(key).encode() + np.asarray(arrays[key]).tobytes())
    return np.frombuffer(digest.digest(), np.uint8)
