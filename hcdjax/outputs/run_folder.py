"""A run's folder: whose it is, who may write to it, and the record in `run.json`."""

import itertools
import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import jax

from hcdjax import __version__
from hcdjax.config import INCIDENTAL, fields, from_fields
from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.data.units import is_short_tailed_radar
from hcdjax.errors import InputError
from hcdjax.runtime import devices
from hcdjax.runtime.files import DRAFT_PREFIX, sha256, write_json
from hcdjax.runtime.files import writable as writable
from hcdjax.training.method import Method

FORMAT_VERSION = 1
RESULTS = (
    "change_map.tif",
    "change_map_unaided.tif",
    "change_score.tif",
    "change_score_unaided.tif",
    "changes.geojson",
    "checkpoints",
    "hints.geojson",
    "losses.csv",
    "metrics.json",
    "overview.png",
    "report.html",
)
LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "rasterio")

Record = dict[str, Any]


def describe(scene: Scene, settings: dict[str, Any], method: Method, model_digest: str | None) -> Record:
    """What `run.json` holds."""
    stages = {stage.name: stage.active_terms for stage in method.stages}
    return {
        "format_version": FORMAT_VERSION,
        "scene": {"name": scene.name, "description": scene.description, "grid": str(scene.grid)},
        "seed": settings["seed"],
        "config": settings,
        "terms": {stage: {name: term.weight for name, term in terms.items()} for stage, terms in stages.items()},
        "applied_model": model_digest,
        "inputs": {role: _describe_input(raster) for role, raster in scene.rasters.items()},
        "recipe": scene.recipe,
        "versions": {"hcdjax": __version__, **{name: version(name) for name in LIBRARIES}},
        "devices": [f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.devices()],
    }


def stored_settings(folder: Path) -> dict[str, Any]:
    """By dotted name. Empty if there is no record to read, which `claimed` explains."""
    try:
        return dict(fields(from_fields(json.loads((folder / "run.json").read_bytes())["config"])))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _default_folder(parent: Path, record: Record) -> Path:
    """A readable name that is free, or already this run's."""
    config = record["config"]
    words = [config["method"], record["scene"]["name"], config["schedule"], f"seed{config['seed']}"]
    name = re.sub(r"[^\w.]+", "-", "_".join(word.strip("()") for word in words if word != "fast"))
    folders = (parent / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    return next(folder for folder in folders if not _conflict(folder, record))


@contextmanager
def claimed(place: Path, record: Record, overwrite: bool, name_folder: bool = False) -> Iterator[Path]:
    """Holds `place`, or a folder in it that is named after the run, for this run alone.

    What the same run left there stays, to be resumed.
    """
    folder = _default_folder(place, record) if name_folder else place
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        if jax.process_index() == 0:
            _take(folder, lock, record, overwrite)
        devices.anywhere(True)  # The other processes wait until the folder is ready.
        yield folder
    finally:
        lock.release()


def _take(folder: Path, lock: filelock.BaseFileLock, record: Record, overwrite: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is using {folder}. Wait for it, or choose another --workdir.") from None
    except OSError as error:
        raise InputError(f"The results cannot go in {folder}: {error.strerror}. Choose another --workdir.") from None
    if not overwrite and (conflict := _conflict(folder, record)):
        raise InputError(f"{folder} {conflict}\nChoose another --workdir, or pass --overwrite to replace it.")
    stale = [folder / (name + end) for name in RESULTS for end in ("", ".aux.xml")] if overwrite else []
    for path in (*stale, *folder.glob(f"{DRAFT_PREFIX}*")):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
    write_json(folder / "run.json", record)


def _conflict(folder: Path, record: Record) -> str | None:
    """Why the folder is not this run's to write to, if it is not."""
    if not (folder / "run.json").exists():
        found = [name for name in RESULTS if (folder / name).exists()]
        return f"holds {found[0]}, which is not from a run that left a record." if found else None
    try:
        stored = json.loads((folder / "run.json").read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            return "holds a run of a newer hcdjax."
        old, new = _identity(stored), _identity(record)
    except (ValueError, KeyError, TypeError, AttributeError):
        return "holds a run.json that cannot be read."
    added = {key for key in new.keys() - old.keys() if key.startswith("config.")}  # By a later hcdjax.
    changes = [key for key in {**old, **new} if old.get(key) != new.get(key) and key not in added]
    lines = [f"  {key}: {old.get(key, 'none')} there, {new.get(key, 'none')} here" for key in changes[:8]]
    more = [f"  and {len(changes) - 8} more"] if len(changes) > 8 else []
    return "\n".join(["holds a different run:", *lines, *more]) if changes else None


def _identity(record: Record) -> dict[str, Any]:
    """What has to be equal for two runs to be the same. Inputs count by their pixels, not their paths."""
    return {
        "config.method": record["config"]["method"],
        **{f"the pixels of {role}": each["pixels_sha256"][:12] for role, each in record["inputs"].items()},
        # A run from before units were known took no logarithm of these, so its training does not carry over.
        **{
            f"the scaling of {role}": "radar"
            for role, each in record["inputs"].items()
            if each.get("short_tailed_radar")
        },
        "the grid": record["scene"]["grid"],
        "the applied model": record["applied_model"],
        **{f"config.{name}": value for name, value in record["config"].items() if name not in INCIDENTAL},
        **dict(fields(record["terms"], "the weight of ")),
    }


def _describe_input(raster: Raster) -> Record:
    files = {str(file): sha256(file) for file in raster.files}
    return {
        "name": raster.name,
        "bands": raster.bands,
        "band_names": raster.names,
        "unit": raster.unit,
        "short_tailed_radar": is_short_tailed_radar(raster),
        "files": files,
        "pixels_sha256": raster.digest(),
    }
