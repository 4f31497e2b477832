"""What a user names: a file, folder, pattern or address, perhaps with a part after a colon, or a list of these."""

import glob
import os
import re
from collections.abc import Sequence
from os.path import exists, expanduser, isdir, isfile  # Unlike Path's, these never raise on an odd name.
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcdjax.data.formats import network
from hcdjax.errors import InputError, printable

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | np.ndarray | Any
_ADDRESS = re.compile(r"(?:/vsicurl/)?(https?)://?(.*)", re.I | re.S)  # A `Path` keeps one slash of the two.
_DATED = re.compile(r"(?P<start>.+)@(?P<date>\d[\d./-]*([T ]\d\d?(:?\d\d){0,2})?)Z?(?P<end>(:.*)?)", re.S)


class Place(NamedTuple):
    """A file, folder, pattern or address, the variable, layer or band after its colon, and a cube's date."""

    text: str
    part: str | None = None
    date: str | None = None

    @classmethod
    def of(cls, text: str) -> "Place":
        if exists(text):
            return cls(text)
        if address := _ADDRESS.fullmatch(text.strip()):
            return cls(f"{address[1].lower()}://{address[2]}")
        text = expanduser(re.sub(r'^(?:NETCDF|HDF5):"?(.*?)"?(:[^:]*)$', r"\1\2", text.strip()))  # As GDAL writes it.
        if not exists(text) and (dated := _DATED.fullmatch(text)):
            place = cls.of(dated["start"] + dated["end"])
            if exists(place.text) or place.text.lower().endswith((".nc", ".zarr")):
                return place._replace(date=dated["date"])
        file, _, part = text.rpartition(":")
        named = not exists(text) and (exists(file) or file.lower().endswith((".mat", ".nc")))
        return cls(file, part.strip()) if named else cls(text)

    @property
    def path(self) -> Path:
        return Path(self.text)

    @property
    def is_address(self) -> bool:
        return bool(_ADDRESS.fullmatch(self.text)) and not exists(self.text)

    @property
    def is_pattern(self) -> bool:
        return not self.is_address and not exists(self.text) and glob.has_magic(self.text)

    @property
    def written(self) -> str:
        return self.text + f"@{self.date}" * bool(self.date) + f":{self.part}" * (self.part is not None)

    @property
    def absolute(self) -> "Place":
        return self if self.is_address else self._replace(text=str(self.path.absolute()))

    @property
    def name(self) -> str:
        """For messages. An address loses its password and its query, which may be a secret."""
        return printable(network.public(self.text) if self.is_address else self.written)

    def matches(self) -> list[Path]:
        """A pattern's files in any letter case. The folders in it that exist are taken as written."""
        folder = next((parent for parent in self.path.parents if isdir(parent)), Path())
        pattern = str(self.path.relative_to(folder))
        any_case = re.sub(r"\[[^]]*\]|[a-zA-Z]", lambda x: x[0] if x[0][1:] else f"[{x[0]}{x[0].swapcase()}]", pattern)
        found = glob.glob(pattern, root_dir=folder, recursive=True) or glob.glob(
            any_case, root_dir=folder, recursive=True
        )
        if not found:
            raise InputError(f"There is no file that matches {self.name}. Check the path.")
        return [folder / name for name in sorted(found)]

    def check(self) -> None:
        if self.is_pattern:
            self.matches()
        elif not (self.is_address or exists(self.text)):
            remedy = "Give its https address" if "://" in self.text else "Check the path"
            raise InputError(f"There is no file {self.text!r}. {remedy}; band files are separated by commas.")
        elif isfile(self.text) and not self.path.stat().st_size:
            raise InputError(f"{self.name} is empty. Fetch it again.")


def places(source: Source) -> list[Place] | None:
    """None for a source that is in memory."""
    parts = _split(os.fspath(source)) if isinstance(source, str | os.PathLike) else source
    if isinstance(parts, list | tuple) and parts and all(isinstance(part, str | os.PathLike) for part in parts):
        return [Place.of(os.fspath(part)) for part in parts]
    return None


def written(source: Source) -> list[str] | None:
    """The source as text that names it from any folder, if it has such a form."""
    found = places(source)
    return [place.absolute.written for place in found] if found else None


def _split(text: str) -> list[str]:
    """Splits at the commas that are not part of an existing file's name, or of an address."""
    if not exists(text):  # A date after a list of variables is of them all.
        text = re.sub(r"(:[\w/]+(?:,\s*[\w/]+)+)(@\d[\dT:-]*)$", r"\2\1", text)
    pieces = text.split(",")
    parts: list[str] = []
    while pieces:
        ends = (end for end in range(len(pieces), 0, -1) if _is_whole(",".join(pieces[:end])))
        end = next(ends, 0)
        piece, pieces = ",".join(pieces[: end or 1]), pieces[end or 1 :]
        last = Place.of(parts[-1]) if parts and not end and piece.strip() and not Place.of(piece).is_address else None
        if last and last.is_address:
            parts[-1] += f",{piece}"
        elif last and last.part is not None and _is_part(piece):
            parts.append(last._replace(part=piece).written)  # As in scene.nc:B04,B03.
        elif not (parts or end or Place.of(piece).is_address or Place.of(piece).is_pattern):
            return [text]
        else:
            parts.append(piece)
    return [part for part in parts if part.strip()] or [text]


def _is_part(piece: str) -> bool:
    """Whether it goes on a list of variables or of an archive's files, and names nothing on disk."""
    return ":" not in piece and not glob.glob(expanduser(piece.strip()))


def _is_whole(text: str) -> bool:
    place = Place.of(text)
    if place.is_pattern:  # Its commas are those of a folder that exists.
        return "," in text and any(
            isdir(parent) and str(parent).count(",") == text.count(",") for parent in place.path.parents
        )
    return exists(place.text) and "," not in (place.part or "")
