"""Numbers the kinds of change by area, offers doubtful ones beside them, and describes each."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hcdjax.data.raster import Raster
from hcdjax.ops import kinds as maths
from hcdjax.outputs.polygons import pixel_areas
from hcdjax.runs.detection import MOST_KINDS, VIEW_PIXELS, Detection, Kind, from_preview, preview_step
from hcdjax.runtime.scratch import blank
from hcdjax.scaling import Scaling
from hcdjax.tiling.window import Overview, Window

PLACES = 3  # That are shown of each kind.
RIM = 0.25  # Doubtful ground of up to this share of its kind's own lies mostly along its edge.
CLUSTERED_BANDS = 6  # Of each date at most.


def sort_into_kinds(detection: Detection, scratch: Path | None) -> Detection:
    """The method's own kinds, or else clusters of its flagged ground. A restored run that has its kinds keeps them."""
    if detection.kinds is not None:
        return detection
    maps, scene = detection.maps, detection.scene
    pair, score = detection.read_preview()
    flagged, known, step = score > maps.threshold, pair.valid, preview_step(scene)
    dates = [_standardised(image, known) for image in pair[:2]]
    own = maps.kinds is not None
    clusters = None if own else maths.cluster(_appearance(dates), flagged, MOST_KINDS, 5 if step < 3 else 3)

    def labels(strip: Window) -> np.ndarray:
        """0 for none, from 1 for the kinds in the map, and from `MOST_KINDS` + 1 for their doubtful ground."""
        if clusters is None:
            found = np.nan_to_num(maps.kinds[strip.slices]).clip(0, 2 * MOST_KINDS - 1).astype(np.uint8)
        else:
            found = from_preview(clusters, step, strip.slices)
        return np.where(maps.score(strip) > maps.threshold, found % MOST_KINDS + 1, (found + 1) * (found >= MOST_KINDS))

    by_row = np.zeros((scene.grid.height, 2 * MOST_KINDS), np.int64)
    for strip in scene.extent.strips():
        by_row[strip.slices[0]] = [np.bincount(row, minlength=2 * MOST_KINDS + 1)[1:] for row in labels(strip)]
    areas = pixel_areas(scene.grid)
    sizes, pixels = by_row.sum(axis=0) if areas is None else areas @ by_row, by_row.sum(axis=0)
    order = sorted(_offered(pixels), key=lambda label: -sizes[label])
    numbers = np.zeros(2 * MOST_KINDS + 1, np.uint8)
    numbers[np.array(order, int) + 1] = range(1, len(order) + 1)

    kinds, small = maps.kinds if own else blank(maps.scores.shape, scratch), Overview(maps.scores.shape, VIEW_PIXELS)
    for strip in scene.extent.strips():
        kinds[strip.slices] = numbered = numbers[labels(strip)]
        small.add(strip, numbered)

    def kind(number: int, label: int) -> Kind:
        ground = known & (small.values == number)
        places = (maths.typical_places(ground, PLACES) * small.step).tolist()
        words = _description(detection, dates, ground, known & ~flagged) if places else "too small to describe"
        area = None if areas is None else float(sizes[label] / 1e6)
        return Kind(number, int(pixels[label]), area, label < MOST_KINDS, words, places)

    listed = tuple(kind(*each) for each in enumerate(order, 1))
    return replace(detection, maps=replace(maps, kinds=kinds), kinds=listed)


def _offered(pixels: np.ndarray) -> list[int]:
    """The labels, from 0, of all kinds in the map and of the largest doubtful ones. A mere rim is not offered."""
    clear, doubtful = np.split(pixels, 2)
    wide = [label for label in np.argsort(-doubtful).tolist() if doubtful[label] > RIM * clear[label]]
    return [*np.flatnonzero(clear).tolist(), *(MOST_KINDS + label for label in wide)][:MOST_KINDS]


def _standardised(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """[h, w, C], in deviations of the scene. In place."""
    sample = image.reshape(known.size, -1)[maths.spread(known, 4000)]
    if len(sample):
        image -= sample.mean(axis=0)
        image /= sample.std(axis=0) + 1e-6
    return image


def _appearance(dates: list[np.ndarray]) -> np.ndarray:
    """Both dates weigh the same, however many bands each has."""
    dates = [date[..., :: -(-date.shape[2] // CLUSTERED_BANDS)] for date in dates]
    return np.dstack([date / date.shape[2] ** 0.5 for date in dates])


def _description(detection: Detection, dates: list[np.ndarray], ground: np.ndarray, unchanged: np.ndarray) -> str:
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
