"""The detector's weights, and their file."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from hcdjax.errors import InputError
from hcdjax.training.model import Tree

FORMAT_VERSION = 1
FILE = "weights.npz"
SHIPPED = Path(__file__).parent


@dataclass(frozen=True, eq=False)
class Weights:
    """A config's `weights` may be these themselves. Like any function there, they are then recorded by their name."""

    params: Tree
    labelled: frozenset[int] = frozenset()  # Keys of the pairs whose truth they have learnt from.

    def __call__(self) -> Tree:
        return self.params

    @property
    def __name__(self) -> str:
        leaves = sorted(flatten_dict(self.params).items())
        return f"trained-{hashlib.sha256(b''.join(np.asarray(x).tobytes() for _, x in leaves)).hexdigest()[:12]}"

    def save(self, file: IO[bytes]) -> None:
        arrays: dict[str, Any] = {name: np.float16(x) for name, x in flatten_dict(self.params, sep="/").items()}
        np.savez(file, format_version=FORMAT_VERSION, labelled=np.array(sorted(self.labelled), np.uint64), **arrays)


def find_weights(source: str | Weights) -> Weights | None:
    """By a shipped name or a path, if they are there. An empty name stands for random weights."""
    if isinstance(source, Weights) or not source:
        return source or Weights({})
    places = [SHIPPED / f"{source}.npz"] * source.isidentifier() + [own := Path(source).expanduser(), own / FILE]
    return next((_read(path, path.stat().st_mtime_ns) for path in places if path.is_file()), None)


@lru_cache(maxsize=2)
def _read(path: Path, modified: int) -> Weights:
    try:
        with np.load(path) as file:
            version, labelled = int(file["format_version"]), frozenset(file["labelled"].tolist())
            params = unflatten_dict({name: file[name].astype(np.float32) for name in file if "/" in name}, sep="/")
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(f"{path} holds no weights of this method. Give the {FILE} that its training wrote.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer hcdjax. Upgrade to use it.")
    return Weights(params, labelled)
