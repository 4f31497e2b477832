"""Pictures of a kind of change: a few of its places, at both dates."""

import numpy as np
from PIL import Image
from scipy import ndimage

from hcdjax.outputs.geotiff import COLOURS
from hcdjax.outputs.report.colours import Colouring
from hcdjax.runs.detection import Detection, Kind
from hcdjax.tiling.window import Window, cut

SIDE = 128


def places_of(kind: Kind, detection: Detection, colourings: list[Colouring]) -> list[list[Image.Image]]:
    """For each place, before and after, with the kind's outline."""
    whole = detection.scene.grid.window
    side = min(SIDE, max(32, min(whole.shape) // 4))

    def pictures(row: int, column: int) -> list[Image.Image]:
        top, left = np.clip(np.array([row, column]) - side // 2, 0, np.maximum(np.array(whole.shape) - side, 0))
        window, picks = Window(int(top), int(left), side, side), np.arange(SIDE) * side // SIDE
        pair, at = detection.scene.read(window), np.ix_(picks, picks)
        inside = (cut(detection.maps.kinds, window, 0) == kind.kind)[at]
        outline = ndimage.binary_dilation(inside) & ~inside
        dates = [colouring(image, pair.valid)[at] for colouring, image in zip(colourings, pair[:2], strict=True)]
        for date in dates:
            date[outline] = COLOURS[kind.kind]
        return [Image.fromarray(date[::-1] if detection.scene.grid.is_mirrored else date) for date in dates]

    return [pictures(*place) for place in kind.places]
