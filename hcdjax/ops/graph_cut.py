"""The exact minimum of a Potts energy with two labels, as a minimum cut. It is SciPy, and cannot be traced."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

LARGEST_CAPACITY = 2**29  # SciPy's flows are 32-bit integers.


def graph_cut(off: np.ndarray, on: np.ndarray, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The labels x that minimise Σ_i cost_i(x_i) + Σ_ij w_ij [x_i ≠ x_j]. A tie is off.

    Args:
        off, on: [n], each node's cost of either label.
        edges: [m, 2], each once.
        weights: [m], at least 0.

    Returns:
        bool [n].
    """
    count, gain = len(off), off - on
    nodes, source, sink = np.arange(count), count, count + 1
    tails = np.r_[edges[:, 0], edges[:, 1], np.where(gain > 0, source, nodes)]
    heads = np.r_[edges[:, 1], edges[:, 0], np.where(gain > 0, nodes, sink)]
    capacities = np.r_[weights, weights, np.abs(gain)]
    capacities = np.round(capacities * LARGEST_CAPACITY / max(capacities.max(), 1e-30)).astype(np.int32)
    graph = sparse.csr_array((capacities, (tails.astype(np.int32), heads.astype(np.int32))), (count + 2, count + 2))
    spare = graph - csgraph.maximum_flow(graph, source, sink).flow
    return np.isin(nodes, csgraph.breadth_first_order(spare > 0, source, return_predecessors=False))
