"""ACE-Net: two autoencoders whose codes an adversary cannot tell apart.

From the same paper as X-Net.
"""

from dataclasses import replace
from typing import Any

from jax import Array
from ml_collections import ConfigDict

from hcdjax.losses import least_squares_adversarial
from hcdjax.methods.shared import translation as shared
from hcdjax.methods.shared.adversarial import with_output_discriminators
from hcdjax.methods.shared.translation import AUTOENCODERS, ENCODERS
from hcdjax.networks.translators import ConvStack, Discriminator
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Tree
from hcdjax.training.stage import Term


def forward(networks: Any, batch: Tree) -> Tree:
    out = shared.autoencode(networks, batch)
    verdicts = {f"{date}_verdict": networks["discriminator"](out[f"{date}_code"]) for date in shared.DATES}
    return out | verdicts


def discriminator(out: Tree) -> Array:
    """L_D, equation 17: the discriminator says 1 to codes of X and 0 to codes of Y."""
    return least_squares_adversarial(ones=out["before_verdict"], zeros=out["after_verdict"])


def confusion(out: Tree) -> Array:
    """L_Z, equation 18: the encoders make it say the opposite."""
    return least_squares_adversarial(ones=out["after_verdict"], zeros=out["before_verdict"])


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    widths, dropout, loss = config.network.widths, config.network.dropout, config.loss
    networks = {
        "before_encoder": ConvStack(widths, dropout),
        "after_encoder": ConvStack(widths, dropout),
        "before_decoder": ConvStack((*widths[::-1], sizes.before), dropout),
        "after_decoder": ConvStack((*widths[::-1], sizes.after), dropout),
        "discriminator": Discriminator(config.network.discriminator_widths, dropout),
    }
    terms = shared.weighted(loss, shared.translation, shared.cycle, shared.reconstruction)
    terms = {name: replace(term, moves=AUTOENCODERS) for name, term in terms.items()} | {
        "confusion": Term(confusion, loss.adversarial, moves=ENCODERS),
        "discriminator": Term(discriminator, loss.adversarial, moves=("discriminator",)),
        "weight_decay": Term(shared.weight_decay, loss.weight_decay),
    }
    method = shared.translation_method(config, networks, forward, terms, halo=2 * len(widths) + 1)
    return with_output_discriminators(method, config, AUTOENCODERS)
