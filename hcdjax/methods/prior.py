"""The affinity prior as a detector on its own. Nothing is trained."""

from ml_collections import ConfigDict

from hcdjax.methods.shared.multiscale import MultiscalePrior
from hcdjax.training.method import Method, Sizes, shipped


@shipped
def build(config: ConfigDict, sizes: Sizes) -> Method:
    prior = MultiscalePrior(config.prior)
    return Method(lambda model, pair: {"distances": prior(pair)[..., None]}, prior.halo, prior.alignment)
