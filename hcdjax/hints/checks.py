"""Answers at places that were drawn at random. They measure a map, and never change it."""

import json
import logging
import numbers
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from hcdjax.data.formats import tables, vectors
from hcdjax.data.raster import Grid
from hcdjax.errors import InputError
from hcdjax.hints import files
from hcdjax.hints.store import frame_of, geometry_of, own_fields, spare_copy
from hcdjax.ops import sampling
from hcdjax.runtime.files import whole_or_not_at_all, write_text

CHECKS_FILE, SAMPLES_FOLDER = "checks.geojson", "samples"
FORMAT_VERSION = 1
MOST_PLACES = 5000
WORDS = {True: "yes", False: "no", None: "cannot tell"}
CANNOT_TELL = ("cannot tell", "cannot_tell", "can't tell", "can’t tell", "?", "unsure", "unknown", "-1", "-1.0")
BLANKS = ("", "none", "nan", "null")
Place = tuple[int, int]
Answers = Mapping[Place, bool | None]  # None is "cannot tell".
Checked = str | os.PathLike[str] | Iterable[tuple[int, int, bool | None]]
logger = logging.getLogger(__name__)


class Sample(NamedTuple):
    """It holds its strata, so it stays valid whatever becomes of the map."""

    seed: int
    step: int
    strata: np.ndarray  # uint8 [h, w], for every `step`-th pixel.
    places: list[Place]  # In the order to be asked.


class Checks(NamedTuple):
    sample: Sample
    answers: Answers

    def estimate(self, flagged: np.ndarray) -> dict[str, sampling.Interval]:
        """For a map [h, w] at the strata's pixels. Nothing, until some place could be told."""
        told = {place: answer for place, answer in self.answers.items() if answer is not None}
        places, changed = np.array(list(told)) // self.sample.step, np.array(list(told.values()))
        return sampling.estimate(self.sample.strata, flagged, places, changed) if told else {}


class Survey:
    """The samples that were drawn of a scene, by seed. A folder keeps them, and the answers in `checks.geojson`."""

    def __init__(self, folder: Path | None, grid: Grid, scores: Any) -> None:
        self._folder, self._grid, self._scores = folder, grid, scores
        self._samples: dict[int, Sample] = {}
        self._handed_out: dict[int, int] = {}  # How many places of each. The later ones are not drawn yet.
        self._read: tuple[bytes, list[tuple[Place, Any]]] = b"", []

    def sample(self, seed: int) -> Sample | None:
        if seed not in self._samples and self._folder:
            with suppress(OSError, ValueError, KeyError, zipfile.BadZipFile), np.load(self._path(seed)) as file:
                step, strata = int(file["step"]), file["strata"]
                same = np.array_equal(strata == sampling.OUTSIDE, np.isnan(self._scores[::step, ::step]))
                if same and str(file["grid"]) == str(self._grid) and file["format_version"] <= FORMAT_VERSION:
                    self._samples[seed] = Sample(seed, step, strata, list(map(tuple, file["places"].tolist())))
                    self._handed_out[seed] = int(file["handed_out"])
        return self._samples.get(seed)

    def draw(self, seed: int, score: np.ndarray, flagged: np.ndarray, step: int) -> Sample:
        """From the score and the map at every `step`-th pixel."""
        strata = sampling.stratify(score, flagged, step)
        places = sampling.draw(strata, MOST_PLACES, seed) * step
        self._samples[seed], self._handed_out[seed] = Sample(seed, step, strata, list(map(tuple, places.tolist()))), 0
        return self._samples[seed]

    def hand_out(self, sample: Sample, count: int, write: bool = True) -> list[Place]:
        """Its first places, which may be answered from now on."""
        if count > self._handed_out[sample.seed]:
            if self._folder and write:
                self._path(sample.seed).parent.mkdir(exist_ok=True)
                with whole_or_not_at_all(self._path(sample.seed)) as draft:
                    about: Any = {"format_version": FORMAT_VERSION, "grid": str(self._grid), "handed_out": count}
                    np.savez_compressed(draft, **sample._asdict(), **about)
            self._handed_out[sample.seed] = count
        return sample.places[:count]

    def matched(self, said: list[tuple[Place, Any]], earlier: Checks | None = None) -> Checks | None:
        """What `read_checks` gave, with the sample that has those places, and its earlier answers."""
        if not said:
            return earlier
        stored = self._folder.glob(f"{SAMPLES_FOLDER}/seed*.npz") if self._folder else ()
        seeds = {*self._samples, *(int(path.stem[4:]) for path in stored if path.stem[4:].isdigit())}
        places = [place for place, _ in said]

        def strays(sample: Sample | None) -> list[Place]:
            drawn = set(sample.places[: self._handed_out[sample.seed]] if sample else ())
            return [place for place in places if place not in drawn]

        samples = [*([earlier.sample] if earlier else []), *filter(None, map(self.sample, sorted(seeds)))]
        sample = min(samples, key=lambda sample: len(strays(sample)), default=None)
        for row, column in strays(sample):
            raise InputError(
                f"Row {row}, column {column} is not a place of the sample that hcdjax drew, and would bias the "
                "estimate. Check the places of --check=N or places_to_check. Give your own as --hints or --truth."
            )
        assert sample
        answers = {place: answer for place, answer in said if answer is not ...}
        return Checks(sample, {**(earlier.answers if earlier and earlier.sample is sample else {}), **answers})

    def load(self) -> Checks | None:
        """What the folder's file says now."""
        return self.matched(self._listed())

    def store(self, checks: Checks, count: int = 0, keep_lost: bool = True) -> None:
        """Lists at least the first `count` places. If that loses what a user wrote, the old file is kept too."""
        if not self._folder:
            return
        path, listed = self._folder / CHECKS_FILE, self._listed()
        content = json.loads(path.read_bytes()) if listed else {}
        fields = dict(zip((place for place, _ in listed), map(own_fields, content.get("features", [])), strict=False))
        ours = (stored := self.load()) is not None and stored.sample is checks.sample
        wanted = {*checks.sample.places[:count], *checks.answers, *(fields if ours else ())}
        lost = any(answer not in (..., checks.answers.get(place, ...)) for place, answer in listed)
        noted = any(each.keys() - {"number", "row", "column"} for each in fields.values())
        if (lost and keep_lost) or (not ours and (lost or noted)):
            logger.warning("Earlier checks no longer apply. They are kept in %s.", spare_copy(path))
        numbered = [(number, place) for number, place in enumerate(checks.sample.places, 1) if place in wanted]
        centres = shapely.MultiPoint([(column + 0.5, row + 0.5) for _, (row, column) in numbered])
        points = geometry_of(centres, self._grid, frame_of(self._grid))["coordinates"]
        features = [
            {
                "type": "Feature",
                "properties": fields.get(place, {})
                | {"number": number, "row": place[0], "column": place[1]}
                | {"changed": WORDS[checks.answers[place]] if place in checks.answers else None},
                "geometry": {"type": "Point", "coordinates": point},
            }
            for (number, place), point in zip(numbered, points, strict=True)
        ]
        content.pop("crs", None)
        content |= {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features}
        write_text(path, json.dumps(content) + "\n")
        self._read = path.read_bytes(), [(place, checks.answers.get(place, ...)) for _, place in numbered]

    def _listed(self) -> list[tuple[Place, Any]]:
        if not self._folder or not (path := self._folder / CHECKS_FILE).exists():
            return []
        if (stored := path.read_bytes()) != self._read[0]:
            self._read = stored, read_checks(path, self._grid)
        return self._read[1]

    def _path(self, seed: int) -> Path:
        assert self._folder
        return self._folder / SAMPLES_FOLDER / f"seed{seed}.npz"


def check_request(count: Any, seed: Any = 0) -> None:
    if (
        not all(isinstance(each, numbers.Integral) for each in (count, seed))
        or not 0 < count <= MOST_PLACES
        or seed < 0
    ):
        raise InputError(
            f"Ask for 1 to {MOST_PLACES:,} places to check, with a seed from 0, not {count!r} and {seed!r}."
        )


def read_checks(source: Checked, grid: Grid) -> list[tuple[Place, Any]]:
    """Each place with True, False, None for "cannot tell", or `...` if it has no answer yet.

    The files are those that hints come in.
    """
    said: list[tuple[Place, Any]] = []
    answers: dict[Place, Any] = {}
    try:
        for hint, value in _from_file(source, grid) if isinstance(source, str | os.PathLike) else _listed(source, grid):
            if hint.place.area:
                raise InputError(f"{hint.name} is a polygon. Give the points that hcdjax drew.")
            place, word = (int(hint.place.y), int(hint.place.x)), " ".join(str(value).lower().split())
            if word not in (*BLANKS, *CANNOT_TELL, *files.ANSWERS):
                raise InputError(f"{hint.name} has {str(value)!r} for changed. Write yes, no, ? or nothing.")
            said.append((place, answer := ... if word in BLANKS else files.ANSWERS.get(word)))
            if answer is not ... and answers.setdefault(place, answer) != answer:
                raise InputError(f"{hint.name} contradicts an earlier answer at that place. Remove one of them.")
    except InputError as error:
        text = str(error)
        raise InputError(text.replace("Hint ", "Check ", 1).replace("The hint ", "The check ", 1)) from None
    return said


def _listed(triples: Iterable[Any], grid: Grid) -> Iterator[tuple[Any, Any]]:
    for number, triple in enumerate(triples, 1):
        if not isinstance(triple, Iterable) or len(triple := tuple(triple)) != 3:
            raise InputError(f"Check {number} is {triple!r}. Give a list of (row, column, changed).")
        yield files._from_triple((*triple[:2], 1), f"Check {number}", grid), "?" if triple[2] is None else triple[2]


def _from_file(source: str | os.PathLike[str], grid: Grid) -> Iterator[tuple[Any, Any]]:
    path = Path(source).expanduser()
    if not os.path.isfile(path) or path.suffix.lower() not in (*files.TABLES, *vectors.SUFFIXES):
        raise InputError(f"{os.fspath(source)!r} is no file of checks. Give GeoJSON, a GeoPackage, KML or CSV.")
    is_table = path.suffix.lower() in files.TABLES
    rows = list(tables.read_table(path, files.FIELD)) if is_table else []
    if rows and (axes := next((pair for pair in files.PIXELS if set(pair) <= rows[0][1].keys()), None)):
        for line, cells in rows:  # Unlike degrees, these outlast a spreadsheet's rounding.
            name = f"The check on line {line} of {path}"
            column, row = (tables.number(cells[axis], name) for axis in axes)
            yield files._from_triple((row, column, 1), name, grid), cells[files.FIELD]
        return
    for feature in files._from_table(path, grid) if is_table else files._from_vectors(path):
        assert isinstance(feature, files._Feature)
        place = feature.place if grid.transform else shapely.transform(feature.place, np.abs)
        yield files._placed(feature._replace(place=place, answer=1), grid), feature.answer
