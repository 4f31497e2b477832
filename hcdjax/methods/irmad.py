"""Iteratively reweighted multivariate alteration detection, the classic linear baseline.

Nielsen, "The Regularized Iteratively Reweighted MAD Method for Change Detection in Multi- and
Hyperspectral Data".
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import chi2
from ml_collections import ConfigDict

from hcdjax.ops.cca import CCA, weighted_cca
from hcdjax.ops.distances import safe_sqrt
from hcdjax.pair import Pair
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Model, Tree

FIT_PIXELS = 2**18


def chi_square(cca: CCA, before: Array, after: Array) -> Array:
    """Σ_k (u_k − v_k)² / 2(1 − ρ_k): [..., Cx], [..., Cy] → [...]."""
    u, v = cca.project(before, after)
    variances = jnp.broadcast_to(jnp.maximum(2 * (1 - cca.correlations), 1e-6), u.shape)
    return ((u - v) ** 2 / variances).sum(axis=-1)


@partial(jax.jit, static_argnames="iterations")
def reweighted_cca(before: Array, after: Array, iterations: int, ridge: float) -> CCA:
    """CCA in which each row [n, C] counts by its probability of no change under the round before."""

    def reweight(_: Array, cca: CCA) -> CCA:
        no_change = chi2.sf(chi_square(cca, before, after), len(cca.correlations))
        return weighted_cca(before, after, no_change, ridge)

    return lax.fori_loop(0, iterations, reweight, weighted_cca(before, after, ridge=ridge))


def measure(model: Model, pair: Pair) -> Tree:
    return {"distances": safe_sqrt(chi_square(CCA(**model.constants), pair.before, pair.after))[..., None]}


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    def calibrate(model: Model, data: Tree) -> Tree:
        pixels = data["pixels"][:: -(-sizes.pixels // FIT_PIXELS)]
        before, after = (data[date].reshape(data["valid"].size, -1)[pixels] for date in ("before", "after"))
        return reweighted_cca(before, after, config.iterations, config.ridge)._asdict()

    return Method(measure, calibrate=calibrate)
