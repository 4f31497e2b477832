"""IRG-McS: a superpixel has changed if its nearest neighbours at one date are far from it at the other.

Sun et al., "Iterative Robust Graph for Unsupervised Change Detection of Heterogeneous Remote Sensing Images". It
follows a description of the authors' code, not the paper: see docs/methods.md. The graph has no fixed shape, so this is
NumPy and SciPy.
"""

from functools import partial

import numpy as np
from ml_collections import ConfigDict
from scipy import ndimage
from scipy.spatial import KDTree

from hcdjax.ops.graph_cut import graph_cut
from hcdjax.ops.thresholds import histogram, otsu
from hcdjax.pair import Pair
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Model, Tree

TINY = 1e-12


def superpixels(pair: Pair, count: int, compactness: float) -> np.ndarray:
    """SLIC on both images stacked, in which the dates weigh the same: [H, W], from 0, and −1 where not valid."""
    from skimage.segmentation import slic  # The rest of the core does without it.

    stacked = np.dstack([image / image.shape[2] ** 0.5 for image in pair[:2]])
    wanted = round(count / pair.valid.mean())
    cut = slic(stacked, wanted, compactness, sigma=1, convert2lab=False, channel_axis=-1)
    labels = np.full(cut.shape, -1)
    labels[pair.valid] = np.unique(cut[pair.valid], return_inverse=True)[1]
    return labels


def features(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each band's mean, variance and median in each superpixel, over their largest: [H, W, C], [H, W] → [n, 3C]."""
    pixels, labels = image[labels >= 0].astype(float), labels[labels >= 0]
    statistics, index = (ndimage.mean, ndimage.variance, ndimage.median), np.arange(labels.max() + 1)
    table = np.column_stack([statistic(band, labels, index) for statistic in statistics for band in pixels.T])
    return table / np.maximum(table.max(axis=0), TINY)


def nearest(points: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """Each point's `count` nearest among those that `candidates` [m] lists, without itself: [n, D] → [n, count]."""
    found = candidates[KDTree(points[candidates]).query(points, count + 1, workers=-1)[1]]
    others_first = np.argsort(found == np.arange(len(points))[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, others_first[:, :count], axis=1)


def neighbour_counts(dates: list[np.ndarray]) -> np.ndarray:
    """K [n]: how often a superpixel is among the others' √n nearest, from √n / 10 to √n, at the date with fewer."""
    count = len(dates[0])
    most = min(round(count**0.5), count - 1)
    degrees = [np.bincount(nearest(x, np.arange(count), most).ravel(), minlength=count) for x in dates]
    return np.minimum(*degrees).clip(max(round(most / 10), 1), most)


def change_levels(dates: list[np.ndarray], counts: np.ndarray, unchanged: np.ndarray) -> np.ndarray:
    """At each date, how far a superpixel's mean squared distance to its own K neighbours is from that to its K at the
    other date: [2, n]. Only those that `unchanged` [n] marks are neighbours."""
    candidates = np.flatnonzero(unchanged | (unchanged.sum() <= counts.max()))
    neighbours = [nearest(x, candidates, counts.max()) for x in dates]
    counted = np.arange(counts.max()) < counts[:, None]

    def level(x: np.ndarray) -> np.ndarray:
        first, second = (((x[:, None] - x[each]) ** 2).sum(axis=-1).mean(axis=1, where=counted) for each in neighbours)
        found = np.abs(first - second)
        return np.minimum(found, found[found <= found.mean() + 3 * found.std() + TINY].max())

    return np.stack([level(x) for x in dates])


def spatial_graph(labels: np.ndarray, dates: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The edges [m, 2] between superpixels that touch or lie within twice their spacing, and their weights [m]."""
    valid, count = labels >= 0, len(dates[0])
    centres = np.column_stack([ndimage.mean(at, labels[valid], np.arange(count)) for at in np.nonzero(valid)])
    sides = [np.column_stack([x[:-1][x[:-1] != x[1:]], x[1:][x[:-1] != x[1:]]]) for x in (labels, labels.T)]
    close = KDTree(centres).query_pairs(2 * (valid.sum() / count) ** 0.5, output_type="ndarray")
    edges = np.unique(np.sort(np.vstack([*sides, close]), axis=1), axis=0)
    edges = edges[edges[:, 0] >= 0]

    def squared_gap(x: np.ndarray) -> np.ndarray:
        return ((x[edges[:, 0]] - x[edges[:, 1]]) ** 2).sum(axis=1)

    a, b = (np.exp(-gap / (2 * gap.sum() / max(len(gap), 1) + TINY)) for gap in map(squared_gap, dates))
    return edges, edge_weight(a, b) / np.maximum(squared_gap(centres) ** 0.5, 1)


def edge_weight(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """From two superpixels' likeness at each date. Those that are alike at one date alone should differ in label."""
    first, second = a > np.exp(-0.5), b > np.exp(-0.5)
    cases = [a * b, (1 - a) * b, a * (1 - b)]
    return np.select([first & second, first, second], cases, (a * b + (1 - a) * (1 - b)) / 2)


def cosegment(levels: np.ndarray, edges: np.ndarray, weights: np.ndarray, data_weight: float) -> np.ndarray:
    """Which superpixels have changed, by one graph cut over both dates' levels [2, n], with λ = `data_weight`."""
    stretched = levels / np.maximum(levels.max(axis=1, keepdims=True), TINY)
    u = np.stack([x / (2 * float(otsu(histogram(x)))) for x in stretched])
    unchanged, changed = (-data_weight * np.log(np.maximum(x, TINY)).sum(axis=0) for x in (np.abs(1 - u), u))
    weights = (1 - data_weight) * weights
    sure, strongest = (u > 1).all(axis=0), np.bincount(edges.ravel(), weights.repeat(2), minlength=1).max()
    return graph_cut(np.where(sure, strongest, unchanged), np.where(sure, 0, changed), edges, weights)


def measure(model: Model, pair: Pair, config: ConfigDict) -> Tree:
    """The score ranks the superpixels by the difference image, with those that the cut calls changed above ½."""
    images = [np.where(pair.valid[..., None], image - image[pair.valid].min(axis=0), 0) for image in pair[:2]]
    images = [image / np.maximum(image[pair.valid].max(axis=0), TINY) for image in images]
    labels = superpixels(Pair(images[0], images[1], pair.valid), config.superpixels, config.compactness)
    dates = [features(image, labels) for image in images]
    changed, levels = np.zeros(len(dates[0]), bool), np.zeros((2, len(dates[0])))
    if len(changed) > 1:
        counts, graph = neighbour_counts(dates), spatial_graph(labels, dates)
        for _ in range(config.iterations):
            levels = change_levels(dates, counts, ~changed)
            changed = cosegment(levels, *graph, config.data_weight)
    difference = (levels / np.maximum(levels.mean(axis=1, keepdims=True), TINY)).sum(axis=0)
    difference /= max(difference.max(), TINY)
    score = 0.49 * difference + 0.51 * changed
    return {"score": score.astype(np.float32)[labels], "unfiltered": difference.astype(np.float32)[labels]}


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    return Method(partial(measure, config=config), tiled=False)
