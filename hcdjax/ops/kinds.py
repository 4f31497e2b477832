"""Clusters changed ground into kinds by its appearance.

NumPy, since the shapes follow the flagged ground, and none is worth a compilation.
"""

import numpy as np
from scipy import ndimage
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist

SAMPLE = 600  # Of the pixels that stand for many.
AXES = 3  # Principal axes of each date's bands.
APART = 1.2  # The least distance between two kinds, in deviations of the scene.


def spread(mask: np.ndarray, count: int = SAMPLE) -> np.ndarray:
    """Flat indices of `count` of a mask's pixels at most, the same each time."""
    pixels = np.flatnonzero(mask)
    return pixels if len(pixels) <= count else np.random.default_rng(0).choice(pixels, count, replace=False)


def cluster(appearance: np.ndarray, flagged: np.ndarray, most: int, side: int) -> np.ndarray:
    """The nearest of up to `most` kinds, from 0: [h, w, C], [h, w] → [h, w].

    Ward's clustering of the flagged ground, cut where all kinds are still `APART`. A pixel is taken as the mean
    of `side`² pixels, nearly only of flagged ones, so that neither speckle nor a region's rim becomes a kind.
    """
    if flagged.sum() < 2:
        return np.zeros(flagged.shape, np.uint8)
    weight = np.where(flagged, np.float32(1), np.float32(1e-3))[..., None]
    total, count = (ndimage.uniform_filter(x, (side, side, 1)) for x in (weight * appearance, weight))
    pixels = (total / count).reshape(flagged.size, -1)
    sample = pixels[spread(flagged)]
    tree = hierarchy.ward(sample)
    for kinds in range(most, 0, -1):
        labels = hierarchy.fcluster(tree, kinds, "maxclust")
        centres = np.array([sample[labels == label].mean(axis=0) for label in np.unique(labels)])
        if pdist(centres).min(initial=APART) >= APART:
            break
    return (pixels @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1).astype(np.uint8).reshape(flagged.shape)


def typical_places(mask: np.ndarray, count: int) -> np.ndarray:
    """Rows and columns [count at most, 2] where a mask [h, w] is densest, and that lie apart."""
    places, reach = np.transpose(np.unravel_index(spread(mask, 300), mask.shape)), max(mask.shape) / 8
    distances, chosen = cdist(places, places), list[int]()
    density = np.maximum(1 - 3 * distances / reach, 0).sum(axis=1)
    while len(chosen) < count and density.any():
        chosen.append(best := int(density.argmax()))
        density[distances[best] < reach] = 0
    return places[chosen]


def nearest(points: np.ndarray, others: np.ndarray, count: int) -> np.ndarray:
    """The indices of each point's nearest others: [n, C], [m, C] → [n, count at most]."""
    count = min(count, len(others))
    return cdist(points, others, "sqeuclidean").argpartition(count - 1, axis=1)[:, :count]


def principal_axes(pixels: np.ndarray) -> np.ndarray:
    """The main axes of one date, half whitened, with a total variance of 1: [n, C] → [C, AXES at most]."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(pixels.T, bias=True)))
    deviations = np.sqrt(np.maximum(variances[-AXES:], 1e-6 * variances[-1] + 1e-12))
    return (axes[:, -AXES:] / np.sqrt(deviations * deviations.sum())).astype(np.float32)
