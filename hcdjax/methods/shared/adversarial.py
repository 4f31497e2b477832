"""Discriminators on the translations: the "Discr Output" ablation of X-Net and ACE-Net."""

from dataclasses import replace
from typing import Any

from jax import Array
from ml_collections import ConfigDict

from hcdjax.losses import least_squares_adversarial
from hcdjax.methods.shared.translation import over_dates
from hcdjax.networks.translators import Discriminator
from hcdjax.pair import DATES
from hcdjax.training.method import Method
from hcdjax.training.model import Tree
from hcdjax.training.stage import Term


def output_discriminators(out: Tree) -> Array:
    """Each says 1 to a real image and 0 to a translation."""
    return over_dates(lambda date: least_squares_adversarial(out[f"{date}_real"], out[f"{date}_fake"]))


def output_confusion(out: Tree) -> Array:
    """The translators make them say 1."""
    return over_dates(lambda date: ((out[f"{date}_fake"] - 1) ** 2).mean())


def with_output_discriminators(method: Method, config: ConfigDict, translators: tuple[str, ...]) -> Method:
    """The method itself while `loss.output_adversarial` is zero."""
    if not (weight := config.loss.output_adversarial):
        return method
    (stage,) = method.stages
    network = Discriminator(config.network.discriminator_widths, config.network.dropout)
    judges = {f"{date}_discriminator": network for date in DATES}

    def forward(networks: Any, batch: Tree) -> Tree:
        out = stage.forward(networks, batch)
        for date in DATES:
            judge = networks[f"{date}_discriminator"]
            out |= {f"{date}_real": judge(batch[date]), f"{date}_fake": judge(out[f"{date}_translated"])}
        return out

    extended = replace(stage, trains=(*stage.trains, *judges), forward=forward)
    return replace(method, networks={**method.networks, **judges}, stages=[extended]).with_terms(
        output_discriminators=Term(output_discriminators, weight, moves=tuple(judges)),
        output_confusion=Term(output_confusion, weight, moves=translators),
    )
