"""Numbers the kinds of change by area, leaves the doubtful ones out of the map, and puts each into words."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hcdjax.data.raster import Raster
from hcdjax.data.scaling import Scaling
from hcdjax.hints import MOST_KINDS
from hcdjax.ops import kinds as maths
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.runs.detection import VIEW_PIXELS, Detection, Kind, histogram
from hcdjax.runtime.tiles import blank
from hcdjax.runtime.window import Overview, Window

PLACES = 3  # That are shown of each kind.
LOOK_BANDS = 6  # Of each date at most, for clustering.


def sort_into_kinds(detection: Detection, scratch: Path | None) -> Detection:
    """The method's own kinds, or else clusters of its flagged ground. A restored run that has its kinds keeps them."""
    if detection.kinds is not None:
        return detection
    maps, scene = detection.maps, detection.scene
    pair = detection.detector.read(detection.preview, detection.preview.grid.window)
    score = Overview(maps.scores.shape, VIEW_PIXELS)
    for strip in scene.extent.strips():
        score.add(strip, maps.score(strip))
    flagged, known = score.values > maps.threshold, pair.valid & ~np.isnan(score.values)
    dates = [_standardised(image, known) for image in pair[:2]]
    own = maps.kinds is not None
    clear = np.asarray(detection.detector.model.constants["clear_kinds"] if own else True, bool)
    clusters = None if own else maths.cluster(_look(dates), flagged, MOST_KINDS, 5 if score.step < 3 else 3)

    def labels(strip: Window) -> np.ndarray:
        """From 1, and 0 for none."""
        if clusters is None:
            found = np.nan_to_num(maps.kinds[strip.slices]).clip(0, MOST_KINDS - 1).astype(np.uint8)
        else:
            rows, cols = ((np.r_[each] + score.step // 2) // score.step for each in strip.slices)
            found = clusters.take(rows, 0, mode="clip").take(cols, 1, mode="clip")
        return (found + 1) * (maps.score(strip) > maps.threshold)

    by_row = np.zeros((scene.grid.height, MOST_KINDS), np.int64)
    for strip in scene.extent.strips():
        found = labels(strip)
        by_row[strip.slices[0]] = np.transpose([np.count_nonzero(found == i + 1, axis=1) for i in range(MOST_KINDS)])
    areas = pixel_areas(scene.grid)
    sizes, pixels = by_row.sum(axis=0) if areas is None else areas @ by_row, by_row.sum(axis=0)
    order = [label for label in np.argsort(-sizes, kind="stable").tolist() if pixels[label]]
    numbers, clear = np.zeros(MOST_KINDS + 1, np.uint8), np.resize(clear, MOST_KINDS)
    numbers[np.array(order, int) + 1] = range(1, len(order) + 1)

    kinds, small = maps.kinds if own else blank(maps.scores.shape, scratch), Overview(maps.scores.shape, VIEW_PIXELS)
    doubtful = not clear[order].all()
    for strip in scene.extent.strips():
        found = labels(strip)
        kinds[strip.slices] = numbered = numbers[found]
        small.add(strip, numbered)
        if doubtful:
            values, out = maps.score(strip), np.append(False, ~clear)[found]
            values[out] = maths.mirrored(values[out], maps.threshold)
            maps.scores[strip.slices] = values

    def kind(number: int, label: int) -> Kind:
        ground = known & (small.values == number)
        places = (maths.typical_places(ground, PLACES) * small.step).tolist()
        words = _words(detection, dates, ground, known & ~flagged) if places else "too small to describe"
        area = None if areas is None else float(sizes[label] / 1e6)
        return Kind(number, int(pixels[label]), area, bool(clear[label]), words, places)

    counts = histogram(maps.scores, scene.extent) if doubtful else maps.histogram
    listed = tuple(kind(*each) for each in enumerate(order, 1))
    return replace(detection, maps=replace(maps, kinds=kinds, histogram=counts), kinds=listed)


def _standardised(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """[h, w, C], in deviations of the scene."""
    sample = image.reshape(known.size, -1)[maths.spread(known, 4000)]
    return (image - sample.mean(axis=0)) / (sample.std(axis=0) + 1e-6) if len(sample) else image


def _look(dates: list[np.ndarray]) -> np.ndarray:
    """Both dates weigh the same, however many bands each has."""
    dates = [date[..., :: -(-date.shape[2] // LOOK_BANDS)] for date in dates]
    return np.dstack([date / date.shape[2] ** 0.5 for date in dates])


def _words(detection: Detection, dates: list[np.ndarray], ground: np.ndarray, unchanged: np.ndarray) -> str:
    """The sensors differ, so "darker" is against unchanged ground that looked the same before."""
    ours, others = maths.spread(ground, 100), maths.spread(unchanged if unchanged.any() else ground, 2000)
    before, after = (date.reshape(ground.size, -1) for date in dates)
    expected = after[others][maths.nearest(before[ours], before[others], 20)].mean(axis=(0, 1))
    scene, scalings = detection.scene, detection.detector.scalings
    size, band = _strongest(after[ours].mean(axis=0) - expected, scene.after, scalings[1])
    degree = "much " if abs(size) > 1.5 else "slightly " if abs(size) < 0.5 else ""
    now = f"{degree}{'brighter' if size > 0 else 'darker'}{band}"
    size, band = _strongest(before[ours].mean(axis=0), scene.before, scalings[0])
    was = f"{'very ' * (abs(size) > 1.5)}{'bright' if size > 0 else 'dark'}{band}"
    return f"{now}; was {was if abs(size) >= 0.5 else 'of middling brightness'}"


def _strongest(deviations: np.ndarray, raster: Raster, scaling: Scaling) -> tuple[float, str]:
    """The largest of the deviations [C] of the bands that are kept, and where it is."""
    index = int(np.abs(deviations).argmax())
    band = int(scaling.bands[index])
    name = raster.band_names[band] or (f"band {band + 1}" if len(deviations) > 1 else "")
    return float(deviations[index]), name and f" in {name}"
