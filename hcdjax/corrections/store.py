"""Keeps a run's corrections in `hints.geojson`, which the user may edit too. Nothing that they put there is lost."""

import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine

from hcdjax.corrections.choices import SETTINGS, Corrections, in_words
from hcdjax.corrections.hints import Hint, read_hints, without_conflicts
from hcdjax.corrections.history import (
    History,
    Notes,
    Snapshot,
    Source,
    Values,
    applied,
    differences,
    revision_in,
    spare_name,
)
from hcdjax.data.formats import vectors
from hcdjax.data.grids import moved
from hcdjax.data.raster import WGS84, Grid
from hcdjax.data.reading.points import is_answer, notes_of
from hcdjax.errors import InputError
from hcdjax.runs.folder import HINTS_FILE

FORMAT_VERSION = 2
Feature = dict[str, Any]
logger = logging.getLogger(__name__)


class CorrectionsFile:
    def __init__(self, folder: Path, grid: Grid) -> None:
        self.path = folder / HINTS_FILE
        self.history = History(_HintsFormat(self.path, grid))

    def load(self) -> Corrections:
        """The corrections that the file holds now."""
        return self.history.current().parsed.corrections

    def store(self, corrections: Corrections) -> None:
        """For a command, whose corrections replace the file's."""
        self.history.record(values_of(corrections), "command", _notes(corrections))

    def edit(self, earlier: Corrections, later: Corrections, continued: bool = False) -> None:
        """For the page. Only what differs between the two is stored, in case the file has changed meanwhile."""
        changes = differences(values_of(earlier), values_of(later))
        notes = {key: each for key, each in _notes(later).items() if key in changes}
        self.history.record(
            applied(self.history.current().values, changes), "page", notes, "more" if continued else "edit"
        )


def values_of(corrections: Corrections) -> Values:
    """The settings by name, and each hint's answer by its place."""
    settings = json.loads(json.dumps({name: getattr(corrections, name) for name in SETTINGS}, default=float))
    return settings | {hint.place.wkb_hex: hint.changed for hint in corrections.hints}


def _notes(corrections: Corrections) -> Notes:
    return {hint.place.wkb_hex: hint.notes for hint in corrections.hints if hint.notes}


class _Parsed(NamedTuple):
    corrections: Corrections
    members: dict[str, Any]  # All but the features.
    features: list[tuple[Feature, list[Hint]]]  # One that is not recognised has no hints.


class _HintsFormat:
    """A feature stays as it was written, with all its fields, for as long as its hints hold."""

    settings = tuple(SETTINGS)
    undone: tuple[Source, ...] = ("page", "command")

    def __init__(self, path: Path, grid: Grid) -> None:
        self.path, self._grid = path, grid

    def read(self, text: bytes | None) -> Snapshot:
        if text is None:
            return _snapshot(None, _Parsed(Corrections(), dict.fromkeys(SETTINGS), []))
        members, hints = self._checked(text), read_hints(self.path, self._grid)
        corrections = Corrections(hints).with_changes(**{name: members.get(name) for name in SETTINGS})
        features = members.pop("features")
        frame, by_place = self._frame(members, features), {hint.place: hint for hint in hints}

        def hints_in(feature: Feature) -> list[Hint]:
            with suppress(InputError, KeyError, AttributeError):
                shape = moved(shapely.geometry.shape(feature["geometry"]), frame, self._grid)
                parts = [shape] if shape.geom_type == "MultiPolygon" else shapely.get_parts(shapely.get_parts(shape))
                return [by_place[Hint.on(self._grid, part, True, "").place] for part in parts if not part.is_empty]
            return []

        return _snapshot(text, _Parsed(corrections, members, [(each, hints_in(each)) for each in features]))

    def render(self, earlier: Snapshot, values: Values, notes: Notes, revision: str) -> Snapshot:
        known, members, listed = earlier.parsed
        by_value = {(hint.place.wkb_hex, hint.changed): hint for hint in known.hints}
        answers = (each for each in values.items() if each[0] not in SETTINGS)
        hints = without_conflicts(
            [by_value.get(each) or Hint.at(shapely.from_wkb(each[0]), each[1]) for each in answers]
        )
        corrections = Corrections(hints).with_changes(**{name: values.get(name) for name in SETTINGS})
        order = {hint: index for index, hint in enumerate(hints)}
        features = [(feature, own) for feature, own in listed if own and order.keys() >= set(own)]
        held, frame = {hint for _, own in features for hint in own}, self._frame(members, [x for x, _ in listed])
        # The field is spelt as the file has it, or there would be two.
        field = next((name for feature, _ in listed for name in _fields(feature) if is_answer(name)), "changed")
        for hint in (hint for hint in hints if hint not in held):
            fields = {field: hint.changed, **earlier.notes.get(hint.place.wkb_hex, {})}
            geometry = geometry_of(hint.place, self._grid, frame)
            features.append(({"type": "Feature", "properties": fields, "geometry": geometry}, [hint]))
        features = [
            (feature | {"properties": {**_fields(feature), **notes.get(own[0].place.wkb_hex, {})}}, own)
            for feature, own in sorted(features, key=lambda each: order[each[1][0]])
        ]
        ours = {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "revision": revision}
        members = members | ours | {name: values_of(corrections._replace(hints=()))[name] for name in SETTINGS}
        if corrections == Corrections() and members.keys() <= {*ours, *SETTINGS, "name", "crs"}:
            return self.read(None)
        text = json.dumps(members | {"features": [feature for feature, _ in features]}) + "\n"
        return _snapshot(text.encode(), _Parsed(corrections, members, features))

    def in_words(self, keys: Iterable[str]) -> str:
        keys = set(keys)
        return in_words(len(keys - SETTINGS.keys()), keys)

    def _checked(self, text: bytes) -> dict[str, Any]:
        try:
            content = json.loads(text)
            if not (newer := content.get("format_version", 1) > FORMAT_VERSION):
                Corrections().with_changes(**{name: content.get(name) for name in SETTINGS})
            if not isinstance(content.get("features"), list):
                raise ValueError("it has no list of features")
        except (ValueError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{self.path} cannot be read ({error}). Mend it, or move it away.") from None
        if newer:
            raise InputError(f"{self.path} was written by a newer hcdjax. Upgrade to read it.")
        return content

    def _frame(self, members: dict[str, Any], features: list[Feature]) -> Grid:
        """The coordinates that the file is in, so that what is added lies among the rest."""
        crs = vectors.from_geojson({"features": [], "crs": members.get("crs")}, str(self.path)).crs or WGS84
        if not (first := next((each["geometry"] for each in features if each.get("geometry")), None)):
            return frame_of(self._grid, crs)
        bounds = shapely.bounds(shapely.geometry.shape(first))
        if self._grid.transform is None:
            return Grid(1, 1, None, Affine.scale(1, -1 if bounds[1] + bounds[3] < 0 else 1))
        return frame_of(self._grid, self._grid.crs if crs.is_geographic and np.abs(bounds).max() > 720 else crs)


def _snapshot(text: bytes | None, parsed: _Parsed) -> Snapshot:
    corrections, members, features = parsed
    values = {key: x for key, x in values_of(corrections).items() if key not in SETTINGS or key in members}
    notes: dict[str, Any] = {}
    for number, (feature, hints) in enumerate(features):
        keys = [hint.place.wkb_hex for hint in hints if hint.place.wkb_hex not in notes]
        # One that repeats a place, or has none, is noted only so that its loss shows.
        own = notes_of(_fields(feature)) if hints else {"feature": feature}
        notes |= dict.fromkeys(keys or [f"feature {number}"], own)
    return Snapshot(text, values, notes, revision_in(members), parsed)


def _fields(feature: Feature) -> dict[str, Any]:
    return feature.get("properties") or {}


def frame_of(grid: Grid, crs: Any = WGS84) -> Grid:
    """The coordinates of a new file. QGIS shows an image without georeferencing below the x axis."""
    return Grid(1, 1, crs if grid.on_earth else grid.crs, Affine.scale(1, 1 if grid.transform else -1))


def geometry_of(place: shapely.Geometry, grid: Grid, frame: Grid) -> dict[str, Any]:
    """From pixels to GeoJSON. What the frame cannot hold stays in the grid's own CRS."""
    options = (moved(place, grid, each) for each in (frame, frame_of(grid, grid.crs)))
    return shapely.geometry.mapping(next(x for x in options if np.isfinite(shapely.get_coordinates(x)).all()))


def set_aside(path: Path) -> None:
    """For a file of the user's that belongs to a run which is replaced."""
    if path.exists():
        logger.warning("%s is of the run that is replaced. It is kept as %s.", path.name, path.rename(spare_name(path)))
