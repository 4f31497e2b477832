"""From what a user names, a path, `scene.mat:t1`, a list of band files or an array, to a raster."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from os.path import expanduser, isdir, isfile  # Unlike Path's, these never raise on an odd name.
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.data.formats import arrays, gdal
from hcdjax.data.grids import stack
from hcdjax.data.raster import Raster, from_array
from hcdjax.errors import InputError

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | np.ndarray | Any


def open_raster(source: Source, role: str = "image", nodata: float | None = None, labels: bool = False) -> Raster:
    """Opens a source without reading more of it than its format demands.

    `role` names an array in messages. `nodata` replaces a file's tag; NaN turns it off.
    With `labels`, a colour palette's indices are read, not its colours.
    """
    if isinstance(source, str | os.PathLike):
        source = _split(os.fspath(source))
    if isinstance(source, list | tuple) and source and all(isinstance(x, str | os.PathLike) for x in source):
        return stack([_open_file(os.fspath(part), nodata, labels) for part in source])
    return from_array(np.asanyarray(source), f"The {role} array", nodata=nodata)


def written(source: Source) -> list[str] | None:
    """The source as text that names it from any folder, if it has such a form."""
    parts = _split(os.fspath(source)) if isinstance(source, str | os.PathLike) else source
    if not isinstance(parts, list | tuple) or not all(isinstance(x, str | os.PathLike) for x in parts):
        return None
    located = (_locate(os.fspath(part)) for part in parts)
    return [f"{path.absolute()}{'' if variable is None else ':' + variable}" for path, variable in located]


def _split(text: str) -> list[str]:
    """Splits at the commas that are not part of an existing file's name."""
    pieces = text.split(",")
    parts: list[str] = []
    while pieces:
        ends = (end for end in range(len(pieces), 0, -1) if isfile(_locate(",".join(pieces[:end]))[0]))
        end = next(ends, 1 if parts else len(pieces))
        parts.append(",".join(pieces[:end]))
        pieces = pieces[end:]
    return [part for part in parts if part.strip()] or [text]


def _locate(text: str) -> tuple[Path, str | None]:
    """The file, and the variable after its colon."""
    if isfile(text):
        return Path(text), None
    file, _, variable = text.strip().rpartition(":")
    if file.lower().endswith(".mat"):
        return Path(expanduser(file)), variable.strip()
    return Path(expanduser(text.strip())), None


def _open_file(text: str, nodata: float | None, labels: bool) -> Raster:
    path, variable = _locate(text)
    if isdir(path):
        raise InputError(f"{text!r} is a folder. Name an image file, or band files separated by commas.")
    if not isfile(path):
        raise InputError(f"There is no file {text!r}. Check the path; band files are separated by commas.")
    if not path.stat().st_size:
        raise InputError(f"{text} is empty. Fetch it again.")
    try:
        match path.suffix.lower():
            case ".mat":
                return from_array(arrays.read_mat(path, variable), text, (path,), nodata)
            case ".npy":
                return from_array(arrays.read_npy(path), text, (path,), nodata)
            case ".hdr":
                path = _envi_data_file(path)
        dataset = gdal.open_dataset(path)
        if dataset.driver == "GTiff" and (
            dataset.subdatasets or "ImageJ=" in dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
        ):
            values, bands_first = arrays.read_tiff_stack(path)
            raster = from_array(values, text, (path,), dataset.nodata if nodata is None else nodata, bands_first)
            return replace(raster, grid=gdal.grid_of(dataset)) if raster.shape[:2] == dataset.shape else raster
        return gdal.read_gdal(dataset, text, nodata, labels)
    except InputError:
        raise
    except Exception as error:  # Each decoder fails on a bad file in ways of its own.
        raise gdal.damaged(text, error) from error


def _envi_data_file(header: Path) -> Path:
    for suffix in ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi"):
        for path in sorted(header.parent.glob(glob.escape(header.stem) + "*")):
            if path.is_file() and path.name.lower() == header.stem.lower() + suffix:
                return path
    raise InputError(f"{header} is an ENVI header, but its data file is not beside it. Name the data file.")
