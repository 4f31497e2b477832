"""Keeps a run's corrections in `hints.geojson`, which the user may edit too. Nothing that they put there is lost."""

import itertools
import json
import logging
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine

from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.hints import Hint, read_hints
from hcdjax.data.formats import vectors
from hcdjax.data.grids import moved
from hcdjax.data.raster import WGS84, Grid
from hcdjax.errors import InputError
from hcdjax.runs.folder import HINTS_FILE
from hcdjax.runtime.files import write_text

FORMAT_VERSION = 2
SETTINGS = Corrections._fields[1:]
logger = logging.getLogger(__name__)


class CorrectionsFile:
    """A feature stays as it was written, with all its fields, for as long as its hints hold."""

    def __init__(self, folder: Path, grid: Grid) -> None:
        self.path, self._grid = folder / HINTS_FILE, grid
        self._seen: bytes | None = None
        self._corrections = Corrections()
        self._members: dict[str, Any] = {}  # All but the features.
        self._features: list[tuple[dict[str, Any], list[Hint]]] = []
        self._own_fields: dict[shapely.Geometry, dict[str, Any]] = {}  # Also of removed hints, which may come back.

    def load(self) -> Corrections:
        """The corrections that the file holds now."""
        if (stored := self._bytes()) != self._seen:
            content = {} if stored is None else self._parsed(stored)
            hints = () if stored is None else read_hints(self.path, self._grid)
            self._corrections = Corrections(hints).with_changes(**{name: content.get(name) for name in SETTINGS})
            features, self._members, self._seen = content.pop("features", []), content, stored
            self._features = list(zip(features, self._hints_of(features), strict=True))
            self._own_fields |= {hint.place: own_fields(each) for each, hints in self._features for hint in hints}
        return self._corrections

    def store(self, corrections: Corrections, keep_lost: bool = True) -> None:
        """If that drops a hint, the old file is kept under another name. Without `keep_lost`, only for own fields."""
        if corrections == self.load():
            return
        order = {hint: index for index, hint in enumerate(corrections.hints)}
        kept = [(feature, hints) for feature, hints in self._features if hints and order.keys() >= set(hints)]
        held = {hint for _, hints in kept for hint in hints}
        lost = [feature for feature, hints in self._features if not (hints and held >= set(hints))]
        if any(keep_lost or own_fields(feature) for feature in lost):
            logger.warning(
                "%d of the run's earlier hints no longer apply. They are kept in %s.", len(lost), spare_copy(self.path)
            )
        frame = self._frame([feature for feature, _ in self._features])
        added = [(self._feature(hint, frame), [hint]) for hint in corrections.hints if hint not in held]
        features = sorted(kept + added, key=lambda each: order[each[1][0]])
        ours = {"type": "FeatureCollection", "format_version": FORMAT_VERSION}
        members = self._members | ours | {name: getattr(corrections, name) for name in SETTINGS}
        if corrections == Corrections() and members.keys() <= {*ours, *SETTINGS, "name", "crs"}:
            self.path.unlink()
            members = {}
        else:
            write_text(self.path, json.dumps(members | {"features": [feature for feature, _ in features]}) + "\n")
        self._corrections, self._members, self._features, self._seen = corrections, members, features, self._bytes()

    def _bytes(self) -> bytes | None:
        return self.path.read_bytes() if self.path.exists() else None

    def _parsed(self, stored: bytes) -> dict[str, Any]:
        try:
            content = json.loads(stored)
            if not (newer := content.get("format_version", 1) > FORMAT_VERSION):
                Corrections().with_changes(**{name: content.get(name) for name in SETTINGS})
            if not isinstance(content.get("features"), list):
                raise ValueError("it has no list of features")
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{self.path} cannot be read ({error}). Mend it, or move it away.") from None
        if newer:
            raise InputError(f"{self.path} was written by a newer hcdjax. Upgrade to read it.")
        return content

    def _frame(self, features: list[dict[str, Any]]) -> Grid:
        """The coordinates that the file is in, so that what is added lies among the rest."""
        if not features:
            return frame_of(self._grid, self._crs())
        bounds = shapely.bounds(shapely.geometry.shape(features[0]["geometry"]))
        if self._grid.transform is None:
            return Grid(1, 1, None, Affine.scale(1, np.sign(bounds[1] + bounds[3]) or 1))
        in_metres = self._crs().is_geographic and np.abs(bounds).max() > 720
        return frame_of(self._grid, self._grid.crs if in_metres else self._crs())

    def _crs(self) -> Any:
        return vectors.from_geojson({"features": [], "crs": self._members.get("crs")}, str(self.path)).crs or WGS84

    def _hints_of(self, features: list[dict[str, Any]]) -> list[list[Hint]]:
        """Each feature's. One that is not recognised has none, and so is kept in a copy."""
        frame, by_place = self._frame(features), {hint.place: hint for hint in self._corrections.hints}

        def hints_in(feature: dict[str, Any]) -> list[Hint]:
            shape = moved(shapely.geometry.shape(feature["geometry"]), frame, self._grid)
            parts = [shape] if shape.geom_type == "MultiPolygon" else shapely.get_parts(shapely.get_parts(shape))
            try:
                return [by_place[Hint.on(self._grid, part, True, "").place] for part in parts]
            except (InputError, KeyError):
                return []

        return list(map(hints_in, features))

    def _feature(self, hint: Hint, frame: Grid) -> dict[str, Any]:
        """The field is spelt as the file has it, or there would be two."""
        names = (name for feature, _ in self._features for name in feature["properties"] if _is_answer(name))
        properties = {next(names, "changed"): hint.changed, **self._own_fields.get(hint.place, {})}
        return {"type": "Feature", "properties": properties, "geometry": geometry_of(hint.place, self._grid, frame)}


def frame_of(grid: Grid, crs: Any = WGS84) -> Grid:
    """The coordinates of a new file. QGIS shows an image without georeferencing below the x axis."""
    return Grid(1, 1, crs if grid.on_earth else grid.crs, Affine.scale(1, 1 if grid.transform else -1))


def geometry_of(place: shapely.Geometry, grid: Grid, frame: Grid) -> dict[str, Any]:
    """From pixels to GeoJSON. What the frame cannot hold stays in the grid's own CRS."""
    options = (moved(place, grid, each) for each in (frame, frame_of(grid, grid.crs)))
    return shapely.geometry.mapping(next(x for x in options if np.isfinite(shapely.get_coordinates(x)).all()))


def spare_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def spare_copy(path: Path) -> Path:
    return Path(shutil.copy2(path, spare_name(path)))


def set_aside(path: Path) -> None:
    """For a file of the user's that belongs to a run which is replaced."""
    if path.exists():
        logger.warning("%s is of the run that is replaced. It is kept as %s.", path.name, path.rename(spare_name(path)))


def own_fields(feature: dict[str, Any]) -> dict[str, Any]:
    fields = (feature.get("properties") or {}).items()
    return {name: value for name, value in fields if value is not None and not _is_answer(name)}


def _is_answer(field: str) -> bool:
    return field.strip().lower() == "changed"
