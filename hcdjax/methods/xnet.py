"""X-Net: two networks that translate each image into the other's domain.

Luppino et al., "Deep Image Translation with an Affinity-Based Change Prior for Unsupervised Multimodal
Change Detection".
"""

from typing import Any

from ml_collections import ConfigDict

from hcdjax.methods.shared.adversarial import with_output_discriminators
from hcdjax.methods.shared.translation import cycle, translation, translation_method, weight_decay, weighted
from hcdjax.networks.translators import ConvStack
from hcdjax.training.method import Method, Sizes, shipped
from hcdjax.training.model import Tree


def forward(networks: Any, batch: Tree) -> Tree:
    before, after = networks["to_before"](batch["after"]), networks["to_after"](batch["before"])
    return {
        "before_translated": before,
        "after_translated": after,
        "before_cycled": networks["to_before"](after),
        "after_cycled": networks["to_after"](before),
    }


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    widths, dropout = config.network.widths, config.network.dropout
    networks = {
        "to_after": ConvStack((*widths, sizes.after), dropout),  # F
        "to_before": ConvStack((*widths, sizes.before), dropout),  # G
    }
    terms = weighted(config.loss, translation, cycle, weight_decay)
    method = translation_method(config, networks, forward, terms, halo=len(widths) + 1)
    return with_output_discriminators(method, config, tuple(networks))
