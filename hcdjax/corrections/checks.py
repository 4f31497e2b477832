"""Answers at places that were drawn at random. They measure a map, and never change it."""

import json
import numbers
import os
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from hcdjax.corrections import stratified_sampling as sampling
from hcdjax.corrections.history import History, Notes, Snapshot, Source, Values, revision_in
from hcdjax.corrections.store import frame_of, geometry_of
from hcdjax.data.formats import vectors
from hcdjax.data.formats.archives import Member
from hcdjax.data.raster import Grid
from hcdjax.data.reading.points import Answer, outside, pixel_of, read_labels
from hcdjax.errors import InputError
from hcdjax.runs.folder import CHECKS_FILE
from hcdjax.runtime.files import atomic_write

SAMPLES_FOLDER = "samples"
FORMAT_VERSION = 1
MOST_PLACES = 5000
WORDS = {True: "yes", False: "no", None: "cannot tell"}
OWN_FIELDS = ("number", "row", "column")
Pixel = tuple[int, int]
Answers = Mapping[Pixel, bool | None]  # None is "cannot tell".
Checked = str | os.PathLike[str] | Iterable[tuple[int, int, bool | None]]


class Check(NamedTuple):
    """As a user gave it."""

    place: Pixel
    answer: Answer
    notes: Mapping[str, Any] = {}


class Sample(NamedTuple):
    """It holds its strata, so it stays valid whatever becomes of the map."""

    seed: int
    step: int
    strata: np.ndarray  # uint8 [h, w], for every `step`-th pixel.
    places: list[Pixel]  # In the order to be asked.


class Checks(NamedTuple):
    sample: Sample
    answers: Answers

    def estimate(self, flagged: np.ndarray) -> dict[str, sampling.Interval]:
        """For a map [h, w] at the strata's pixels. Nothing, until some place has a clear answer."""
        clear = {place: answer for place, answer in self.answers.items() if answer is not None}
        places, changed = np.array(list(clear)) // self.sample.step, np.array(list(clear.values()))
        return sampling.estimate(self.sample.strata, flagged, places, changed) if clear else {}


class Survey:
    """The samples that were drawn of a scene, by seed. A folder keeps them, and the answers in `checks.geojson`."""

    def __init__(self, folder: Path | None, grid: Grid, scores: Any) -> None:
        self._folder, self._grid, self._scores = folder, grid, scores
        self._samples: dict[int, Sample] = {}
        self._issued: dict[int, int] = {}  # How many places of each. The later ones are not drawn yet.
        self.history = History(_ChecksFormat(folder / CHECKS_FILE, grid, self)) if folder else None

    def sample(self, seed: int) -> Sample | None:
        if seed not in self._samples and self._folder:
            with suppress(OSError, ValueError, KeyError, zipfile.BadZipFile), np.load(self._path(seed)) as file:
                step, strata = int(file["step"]), file["strata"]
                same = np.array_equal(strata == sampling.OUTSIDE, np.isnan(self._scores[::step, ::step]))
                if same and str(file["grid"]) == str(self._grid) and file["format_version"] <= FORMAT_VERSION:
                    self._samples[seed] = Sample(seed, step, strata, list(map(tuple, file["places"].tolist())))
                    self._issued[seed] = int(file["handed_out"])
        return self._samples.get(seed)

    def draw(self, seed: int, score: np.ndarray, flagged: np.ndarray, step: int) -> Sample:
        """From the score and the map at every `step`-th pixel."""
        strata = sampling.stratify(score, flagged, step)
        places = sampling.draw(strata, MOST_PLACES, seed) * step
        self._samples[seed], self._issued[seed] = Sample(seed, step, strata, list(map(tuple, places.tolist()))), 0
        return self._samples[seed]

    def issue_places(self, sample: Sample, count: int, write: bool = True) -> list[Pixel]:
        """Its first places, which may be answered from now on."""
        if count > self._issued[sample.seed]:
            if self._folder and write:
                self._path(sample.seed).parent.mkdir(exist_ok=True)
                with atomic_write(self._path(sample.seed)) as file:
                    about: Any = {"format_version": FORMAT_VERSION, "grid": str(self._grid), "handed_out": count}
                    np.savez_compressed(file, **sample._asdict(), **about)
            self._issued[sample.seed] = count
        return sample.places[:count]

    def matched(self, given: list[Check], earlier: Checks | None = None) -> Checks | None:
        """What `read_checks` gave, with the sample that has those places, and its earlier answers."""
        if not given:
            return earlier
        stored = self._folder.glob(f"{SAMPLES_FOLDER}/seed*.npz") if self._folder else ()
        seeds = {*self._samples, *(int(path.stem[4:]) for path in stored if path.stem[4:].isdigit())}
        places = [check.place for check in given]

        def strays(sample: Sample | None) -> list[Pixel]:
            drawn = set(sample.places[: self._issued[sample.seed]] if sample else ())
            return [place for place in places if place not in drawn]

        samples = [*([earlier.sample] if earlier else []), *filter(None, map(self.sample, sorted(seeds)))]
        sample = min(samples, key=lambda sample: len(strays(sample)), default=None)
        for row, column in strays(sample):
            raise InputError(
                f"Row {row}, column {column} is not a place of the sample that hcdjax drew, and would bias the "
                "estimate. Check the places of --check=N or places_to_check. Give your own as --hints or --truth."
            )
        assert sample
        answers = {place: answer for place, answer, _ in given if answer is not ...}
        return Checks(sample, {**(earlier.answers if earlier and earlier.sample is sample else {}), **answers})

    def load(self) -> Checks | None:
        """The answers that the folder's file holds now."""
        return self.history.current().parsed[0] if self.history else None

    def store(self, checks: Checks, count: int = 0, given: Iterable[Check] = (), source: Source = "command") -> None:
        """Lists at least the first `count` places, and those that were `given`, with their notes."""
        if self.history:
            notes = _notes([*(Check(place, ...) for place in checks.sample.places[:count]), *given])
            self.history.record({_key(place): WORDS[x] for place, x in checks.answers.items()}, source, notes)

    def take_back(self) -> Pixel | None:
        """Undoes the last answer that was given on the page, if there is one, and gives its place."""
        return next(map(_place, self.history.move("undo") if self.history else ()), None)

    def _path(self, seed: int) -> Path:
        assert self._folder
        return self._folder / SAMPLES_FOLDER / f"seed{seed}.npz"


class _ChecksFormat:
    """The values are the answers in words, by row and column. Every place that is listed has notes, if only none."""

    settings: tuple[str, ...] = ()
    undone: tuple[Source, ...] = ("page",)

    def __init__(self, path: Path, grid: Grid, survey: Survey) -> None:
        self.path, self._grid, self._survey = path, grid, survey

    def read(self, text: bytes | None) -> Snapshot:
        listed = [] if text is None else read_checks(self.path, self._grid)
        members = vectors.parsed(Member.of(self.path)) if listed else {}
        return self._snapshot(text, listed, self._survey.matched(listed), members)

    def render(self, earlier: Snapshot, values: Values, notes: Notes, revision: str) -> Snapshot:
        (stored, members), answers = earlier.parsed, {word: answer for answer, word in WORDS.items()}
        given = [Check(_place(key), answers.get(values.get(key, ""), ...)) for key in {**values, **notes}]
        checks = self._survey.matched(given, stored and Checks(stored.sample, {}))
        assert checks
        kept = earlier.notes if stored and stored.sample is checks.sample else {}
        wanted = {*map(_place, kept), *(check.place for check in given)}
        numbered = [(number, place) for number, place in enumerate(checks.sample.places, 1) if place in wanted]
        listed = [
            Check(at, checks.answers.get(at, ...), {**kept.get(_key(at), {}), **notes.get(_key(at), {})})
            for _, at in numbered
        ]
        centres = shapely.MultiPoint([(column + 0.5, row + 0.5) for _, (row, column) in numbered])
        points = geometry_of(centres, self._grid, frame_of(self._grid))["coordinates"]
        features = [
            {
                "type": "Feature",
                "properties": dict(zip(OWN_FIELDS, (number, *place), strict=True), changed=values.get(_key(place)))
                | dict(check.notes),
                "geometry": {"type": "Point", "coordinates": point},
            }
            for (number, place), check, point in zip(numbered, listed, points, strict=True)
        ]
        members = {name: each for name, each in members.items() if name not in ("crs", "features")}
        members |= {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "revision": revision}
        return self._snapshot((json.dumps(members | {"features": features}) + "\n").encode(), listed, checks, members)

    def in_words(self, keys: Iterable[str]) -> str:
        return f"{(count := len(set(keys)))} answer{'s' * (count > 1)}"

    @staticmethod
    def _snapshot(text: bytes | None, listed: list[Check], checks: Checks | None, members: dict[str, Any]) -> Snapshot:
        values = {_key(place): WORDS[answer] for place, answer in (checks.answers if checks else {}).items()}
        return Snapshot(text, values, _notes(listed), revision_in(members), (checks, members))


def _notes(listed: Iterable[Check]) -> dict[str, Any]:
    return {_key(check.place): check.notes for check in listed}


def _key(place: Pixel) -> str:
    return "{} {}".format(*place)


def _place(key: str) -> Pixel:
    row, column = key.split()
    return int(row), int(column)


def check_request(count: Any, seed: Any = 0) -> None:
    if (
        not all(isinstance(each, numbers.Integral) for each in (count, seed))
        or not 0 < count <= MOST_PLACES
        or seed < 0
    ):
        raise InputError(
            f"Ask for 1 to {MOST_PLACES:,} places to check, with a seed from 0, not {count!r} and {seed!r}."
        )


def read_checks(source: Checked, grid: Grid) -> list[Check]:
    """Each place with its answer, from a list or from any file that hints come in."""
    listed: list[Check] = []
    answers: dict[Pixel, Answer] = {}
    for place, answer, name, notes in read_labels(source, grid, "check"):
        if shapely.get_dimensions(place):
            raise InputError(f"{name} is a polygon. Give the points that hcdjax drew.")
        if not (pixel := pixel_of(place, grid)):
            raise outside(name, grid)
        if answer is not ... and answers.setdefault(pixel, answer) != answer:
            raise InputError(f"{name} contradicts an earlier answer at that place. Remove one of them.")
        listed.append(Check(pixel, answer, {key: x for key, x in notes.items() if key.lower() not in OWN_FIELDS}))
    return listed
