"""Connected regions of a map that is too large to label at once."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage, sparse

from hcdjax.tiling.window import Window


class Regions:
    """The regions, joined by edges, of a mask that is read in strips.

    Attributes:
        sizes: The area [n] of each.
    """

    def __init__(self, read: Callable[[Window], np.ndarray], within: Window, areas: np.ndarray | None = None) -> None:
        """`areas` [H] are those of a pixel in each row of the map, or else 1."""
        self._read, self._strips, self._starts = read, list(within.strips()), [0]
        areas = np.ones(within.bottom) if areas is None else areas
        sizes, seams, above = [], [np.zeros((2, 0), int)], None
        for strip in self._strips:
            labels, count = ndimage.label(mask := read(strip))
            sizes.append(np.bincount(labels[mask] - 1, areas[strip.slices[0]].repeat(mask.sum(axis=1)), count))
            first, last = np.where(mask[[0, -1]], labels[[0, -1]] - 1 + self._starts[-1], -1)
            if above is not None:
                seams.append(np.array([above, first])[:, (above >= 0) & (first >= 0)])
            above = last
            self._starts.append(self._starts[-1] + count)
        pairs = np.hstack(seams)
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (self._starts[-1] + 1,) * 2)
        self._of_parts = sparse.csgraph.connected_components(graph, directed=False)[1][:-1]
        self.sizes = np.bincount(self._of_parts, np.concatenate(sizes))

    def masks(self, chosen: np.ndarray) -> Iterator[tuple[Window, np.ndarray]]:
        """Each strip, and where in it [h, w] the regions lie that are `chosen` [n]."""
        for strip, start, end in zip(self._strips, self._starts, self._starts[1:], strict=False):
            yield strip, np.append(False, chosen[self._of_parts[start:end]])[ndimage.label(self._read(strip))[0]]
