"""`run.json`, which says what a folder's run is. Nothing else reads or writes it."""

import json
import re
from dataclasses import asdict, dataclass, fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from hcdjax import __version__
from hcdjax.config import INCIDENTAL, completed, recorded
from hcdjax.data.formats.network import is_remote
from hcdjax.data.raster import Raster
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError, without_secrets
from hcdjax.runs.code import Code
from hcdjax.runtime.files import sha256, write_json
from hcdjax.training.method import Method
from hcdjax.training.stage import Term

FILE = "run.json"
FORMAT_VERSION = 1
LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "rasterio")


@dataclass(frozen=True)
class Input:
    """An image, a truth or a mask, as the run read it."""

    name: str
    bands: int
    files: dict[str, str]  # The SHA-256 of each.
    pixels_sha256: str
    band_names: tuple[str, ...] = ()
    unit: str | None = None  # None if the release that wrote it knew no units.

    @classmethod
    def of(cls, raster: Raster) -> "Input":
        files = {str(file): sha256(file) for file in raster.files}
        return cls(raster.name, raster.bands, files, raster.digest(), raster.names, raster.unit)


@dataclass(frozen=True)
class SceneSummary:
    name: str
    description: str
    grid: str


@dataclass(frozen=True)
class RunRecord:
    scene: SceneSummary
    config: dict[str, Any]  # By dotted name.
    terms: dict[str, dict[str, float | str]]  # Each loss term's weight, by stage.
    applied_model: str | None  # The digest of a model that was trained elsewhere.
    inputs: dict[str, Input]  # By role.
    versions: dict[str, str]
    devices: list[str]
    recipe: dict[str, Any] | None = None  # As `Scene.recipe`.
    code: Code | None = None  # Earlier releases recorded none.

    @classmethod
    def of(
        cls, scene: Scene, config: ConfigDict, method: Method | None = None, applied_model: str | None = None
    ) -> "RunRecord":
        stages = {stage.name: stage.active_terms for stage in method.stages} if method else {}
        return cls(
            SceneSummary(scene.name, scene.description, str(scene.grid)),
            recorded_strictly(config),
            {stage: {name: _weight(term) for name, term in terms.items()} for stage, terms in stages.items()},
            applied_model,
            {role: Input.of(raster) for role, raster in scene.rasters.items()},
            {"hcdjax": __version__, **{name: version(name) for name in LIBRARIES}},
            [f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.devices()],
            scene.recipe,
            Code.of(method, config) if method else None,
        )

    @classmethod
    def read(cls, folder: Path) -> "RunRecord | None":
        """None if the folder has none. The error's message says what the folder holds, and leaves the remedy open."""
        if not (folder / FILE).exists():
            return None
        try:
            stored = json.loads((folder / FILE).read_bytes())
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(f"{folder} holds a run of a newer hcdjax.")
            record = _filled(cls, stored)
            inputs = {role: _filled(Input, each) for role, each in record.inputs.items()}
            record = replace(record, scene=_filled(SceneSummary, record.scene), inputs=inputs)
            record = replace(record, code=_filled(Code, record.code) if record.code else None)
            record.identity()
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{folder} holds a {FILE} that cannot be read.") from None
        return record

    def write(self, folder: Path) -> None:
        """Without the secrets of addresses, as people share the folder."""
        stored = asdict(replace(self, recipe=_public(self.recipe)))
        write_json(folder / FILE, {"format_version": FORMAT_VERSION, "seed": self.config["seed"], **stored})

    @property
    def is_of_earlier_release(self) -> bool:
        return _release(self.versions.get("hcdjax", "0")) < _release(__version__)

    def differences(self, later: "RunRecord") -> list[str]:
        """What makes them different runs."""
        found = changed_entries(self.identity(), later.identity(), self.versions.get("hcdjax"))
        return found or (self.code.changes(later.code) if self.code and later.code else [])

    def identity(self) -> dict[str, Any]:
        """What has to be equal for two runs to be the same. Inputs count by their pixels, not their paths."""
        return {
            "config.method": self.config["method"],
            **{f"the pixels of {role}": each.pixels_sha256[:12] for role, each in self.inputs.items()},
            "the grid": self.scene.grid,
            "the applied model": self.applied_model,
            **{f"config.{name}": value for name, value in self.config.items() if name not in INCIDENTAL},
            **{
                f"the weight of {stage}.{name}": weight
                for stage, weights in self.terms.items()
                for name, weight in weights.items()
            },
        }


def changed_entries(old: dict[str, Any], new: dict[str, Any], old_version: str | None) -> list[str]:
    """Of two identities. A setting that only the new one has is no change if a release may have added it."""
    added = {key for key in new.keys() - old.keys() if key.startswith("config.")}
    if old_version == __version__ and new["config.method"].endswith("()"):  # The other fields are the user's.
        added &= {f"config.{name}" for name in completed({})}
    unequal = [key for key in old | new if old.get(key) != new.get(key) and key not in added]
    return [f"{key}: {old.get(key, 'none')} there, {new.get(key, 'none')} here" for key in unequal]


def recorded_strictly(config: ConfigDict) -> dict[str, Any]:
    """`recorded`, with text for the infinities that JSON lacks."""
    return json.loads(json.dumps(recorded(config)), parse_constant=str)


def _weight(term: Term) -> float | str:
    return "a schedule" if callable(term.weight) else float(term.weight)


def _public(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _public(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_public(each) for each in value]
    return without_secrets(value.replace(" ", "%20")) if isinstance(value, str) and is_remote(value) else value


def _release(version: str) -> list[int]:
    """A patch release changes no map, so it counts as its minor one."""
    return [int(part) for part in re.findall(r"\d+", version)[:2]]


def _filled(kind: type, stored: Any) -> Any:
    """The dataclass, from the entries that it knows."""
    return kind(**{field.name: stored[field.name] for field in fields(kind) if field.name in stored})
