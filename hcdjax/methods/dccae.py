"""Deep canonically correlated autoencoders: the codes of unchanged pixels are made to correlate.

Figari Tomenotti et al., "Heterogeneous Change Detection with Self-Supervised Deep Canonically Correlated
Autoencoders".
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict

from hcdjax.config import choice
from hcdjax.methods.shared import translation as shared
from hcdjax.networks.translators import ConvStack
from hcdjax.ops.cca import CCA, weighted_cca
from hcdjax.ops.distances import safe_norm
from hcdjax.pair import Pair
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Model, Tree
from hcdjax.training.scoring import scene_maps
from hcdjax.training.stage import Term


def code_cca(out: Tree, ridge: float) -> CCA:
    before, after = (out[name].reshape(-1, out[name].shape[-1]) for name in ("before_code", "after_code"))
    return weighted_cca(before, after, jnp.where(out["valid"], out["no_change_weight"], 0).ravel(), ridge)


def correlation(out: Tree, ridge: float) -> Array:
    """L_wcca = −Σρ², over the batch's pixels weighted by Π. It reads only the codes, so only the encoders move."""
    return -code_cca(out, ridge).total


def codes(model: Model, pair: Pair) -> Tree:
    out = shared.outputs_on(pair, model, shared.autoencode)
    return {name: out[name] for name in ("before_code", "after_code")}


def in_code_space(model: Model, pair: Pair) -> Tree:
    before, after = codes(model, pair).values()
    if model.constants:
        before, after = CCA(**model.constants).project(before, after)
    pictures = shared.code_pictures({"before_code": before, "after_code": after})
    return {"distances": safe_norm(before - after)[..., None], **pictures}


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    widths, code, dropout = config.network.widths, config.network.code, config.network.dropout
    outputs = {
        "before_encoder": code,
        "after_encoder": code,
        "before_decoder": sizes.before,
        "after_decoder": sizes.after,
    }
    networks = {name: ConvStack((*widths, bands), dropout) for name, bands in outputs.items()}
    terms = shared.weighted(config.loss, shared.reconstruction, shared.cycle, shared.translation, shared.weight_decay)
    terms["correlation"] = Term(partial(correlation, ridge=config.ridge), config.loss.correlation)
    measure = choice("space", config.space, {"input": None, "code": in_code_space, "projected": in_code_space})
    halo = 2 * (len(widths) + 1)

    def project(model: Model, data: Tree) -> Tree:
        """The CCA of the whole scene's codes."""
        return code_cca(data | scene_maps(codes, model, Pair.of(data), "codes"), config.ridge)._asdict()

    method = shared.translation_method(config, networks, shared.autoencode, terms, halo, measure=measure)
    return replace(method, calibrate=project) if config.space == "projected" else method
