"""IRG-McS's steps against brute force, and its map."""

from itertools import combinations, product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hcdjax
from hcdjax.methods import irg_mcs
from hcdjax.ops.graph_cut import graph_cut
from tests.helpers import small_pair


@given(st.integers(0, 1000))
def test_the_cut_has_the_least_energy(seed):
    rng = np.random.default_rng(seed)
    edges = rng.permutation(list(combinations(range(7), 2)))[:10]
    costs, weights = rng.normal(size=(2, 7)), rng.random(10)

    def energy(labels):
        return costs[labels.astype(int), range(7)].sum() + weights @ (labels[edges[:, 0]] != labels[edges[:, 1]])

    least = min(energy(np.array(labels)) for labels in product((False, True), repeat=7))
    assert_allclose(energy(graph_cut(*costs, edges, weights)), least, atol=1e-6)


def test_counts_and_levels_match_brute_force(rng):
    dates, unchanged = list(rng.random((2, 50, 3))), rng.random(50) < 0.7
    squares = [((x[:, None] - x) ** 2).sum(axis=-1) + np.diag(np.full(50, np.inf)) for x in dates]
    degrees = [np.bincount(x.argsort(axis=1)[:, :7].ravel(), minlength=50) for x in squares]
    counts = irg_mcs.neighbour_counts(dates)
    assert_array_equal(counts, np.minimum(*degrees).clip(1, 7))

    first, second = (np.where(unchanged, x, np.inf).argsort(axis=1) for x in squares)
    for found, x in zip(irg_mcs.change_levels(dates, counts, unchanged), squares, strict=True):
        levels = np.array([abs(x[i, first[i, :k]].mean() - x[i, second[i, :k]].mean()) for i, k in enumerate(counts)])
        assert_allclose(found, np.minimum(levels, levels[levels <= levels.mean() + 3 * levels.std()].max()))


def test_edge_weights_follow_their_four_cases():
    a, b = np.array([[0.9, 0.9, 0.2, 0.2], [0.8, 0.3, 0.8, 0.3]])
    assert_allclose(irg_mcs.edge_weight(a, b), [0.72, 0.1 * 0.3, 0.2 * 0.2, (0.06 + 0.56) / 2])


def test_it_finds_a_change_around_gaps_and_on_a_thinned_scene():
    before, after, truth = small_pair(128, 160)
    before = np.where(np.arange(160)[:, None] < 10, np.nan, before)
    for settings in ({}, {"sample_pixels": 6000}):
        result = hcdjax.detect(before, after, "irg_mcs", truth=truth, settings={"superpixels": 600, **settings})
        assert_array_equal(result.change_map == 255, np.isnan(before[..., 0]))
        assert (result.metrics["kappa"] > 0.4, hcdjax.metrics.auc(result.unfiltered_score, truth) > 0.85) == (
            True,
            True,
        )
