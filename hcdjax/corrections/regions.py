"""Connected regions of a map that is too large to label at once."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import ndimage, sparse


def specks(strips: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]], least: float) -> Iterator[np.ndarray]:
    """For each strip, [h, W]: where it holds a region, joined by edges, of less than `least` in all.

    `strips` is called twice. From top to bottom it yields masks [h, W], and the area [h] of a pixel in each row.
    """
    sizes: list[np.ndarray] = [np.zeros(1)]
    seams, starts, last = [np.zeros((2, 0), int)], [0], None
    for mask, areas in strips():
        labels, count = ndimage.label(mask)
        sizes.append(np.bincount(labels[mask], areas.repeat(mask.sum(axis=1)), count + 1)[1:])
        first, above = labels[0], last
        if above is not None:
            seams.append(np.array([above, first + starts[-1]])[:, (above > 0) & (first > 0)])
        last = np.where(mask[-1], labels[-1] + starts[-1], 0)
        starts.append(starts[-1] + count)
    pairs = np.hstack(seams)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (starts[-1] + 1,) * 2)
    regions = sparse.csgraph.connected_components(graph, directed=False)[1]
    small = (np.bincount(regions, np.concatenate(sizes)) < least)[regions]
    for (mask, _), start in zip(strips(), starts, strict=False):
        yield mask & small[start:][ndimage.label(mask)[0]]
