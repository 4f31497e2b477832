"""Answers at places that were drawn at random. They measure a map, and never change it."""

import json
import logging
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
from hcdjax.corrections.store import frame_of, geometry_of, own_fields, spare_copy
from hcdjax.data.raster import Grid
from hcdjax.data.reading.points import Answer, outside, pixel_of, read_labels
from hcdjax.errors import InputError
from hcdjax.runs.folder import CHECKS_FILE
from hcdjax.runtime.files import atomic_write, write_text

SAMPLES_FOLDER = "samples"
FORMAT_VERSION = 1
MOST_PLACES = 5000
WORDS = {True: "yes", False: "no", None: "cannot tell"}
Pixel = tuple[int, int]
Answers = Mapping[Pixel, bool | None]  # None is "cannot tell".
Checked = str | os.PathLike[str] | Iterable[tuple[int, int, bool | None]]
logger = logging.getLogger(__name__)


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
        self._read: tuple[bytes, list[tuple[Pixel, Any]]] = b"", []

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
                with atomic_write(self._path(sample.seed)) as draft:
                    about: Any = {"format_version": FORMAT_VERSION, "grid": str(self._grid), "handed_out": count}
                    np.savez_compressed(draft, **sample._asdict(), **about)
            self._issued[sample.seed] = count
        return sample.places[:count]

    def matched(self, given: list[tuple[Pixel, Any]], earlier: Checks | None = None) -> Checks | None:
        """What `read_checks` gave, with the sample that has those places, and its earlier answers."""
        if not given:
            return earlier
        stored = self._folder.glob(f"{SAMPLES_FOLDER}/seed*.npz") if self._folder else ()
        seeds = {*self._samples, *(int(path.stem[4:]) for path in stored if path.stem[4:].isdigit())}
        places = [place for place, _ in given]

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
        answers = {place: answer for place, answer in given if answer is not ...}
        return Checks(sample, {**(earlier.answers if earlier and earlier.sample is sample else {}), **answers})

    def load(self) -> Checks | None:
        """The answers that the folder's file holds now."""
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

    def _listed(self) -> list[tuple[Pixel, Any]]:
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


def read_checks(source: Checked, grid: Grid) -> list[tuple[Pixel, Answer]]:
    """Each place with its answer, from a list or from any file that hints come in."""
    listed: list[tuple[Pixel, Answer]] = []
    answers: dict[Pixel, Answer] = {}
    for place, answer, name in read_labels(source, grid, "check"):
        if shapely.get_dimensions(place):
            raise InputError(f"{name} is a polygon. Give the points that hcdjax drew.")
        if not (pixel := pixel_of(place, grid)):
            raise outside(name, grid)
        if answer is not ... and answers.setdefault(pixel, answer) != answer:
            raise InputError(f"{name} contradicts an earlier answer at that place. Remove one of them.")
        listed.append((pixel, answer))
    return listed
