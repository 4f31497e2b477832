"""What X-Net, ACE-Net, CAE and DCCAE share: each image is translated into the other's domain and compared.

Their forward passes name the outputs alike. `before_translated` is X̂, the after image as the before sensor
would see it; `before_cycled` is Ẋ, there and back; `before_reconstructed` is X̃; `before_code` is Z^X.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from ml_collections import ConfigDict

from hcdjax import losses
from hcdjax.config import choice
from hcdjax.ops.difference import stretched
from hcdjax.ops.distances import safe_norm
from hcdjax.ops.thresholds import histogram, otsu
from hcdjax.pair import DATES, Pair
from hcdjax.training.method import Method
from hcdjax.training.model import Model, Tree
from hcdjax.training.optimizers import adam
from hcdjax.training.sampling import IMAGES, sample_patches
from hcdjax.training.scoring import scene_maps
from hcdjax.training.stage import Stage, Term

ENCODERS = ("before_encoder", "after_encoder")
AUTOENCODERS = (*ENCODERS, "before_decoder", "after_decoder")


def autoencode(networks: Any, batch: Tree) -> Tree:
    """The forward pass of two autoencoders that share a code space."""
    outputs = {f"{date}_code": networks[f"{date}_encoder"](batch[date]) for date in DATES}
    for date, other in (DATES, DATES[::-1]):
        outputs[f"{date}_reconstructed"] = networks[f"{date}_decoder"](outputs[f"{date}_code"])
        outputs[f"{date}_translated"] = networks[f"{date}_decoder"](outputs[f"{other}_code"])
    for date, other in (DATES, DATES[::-1]):
        code = networks[f"{other}_encoder"](outputs[f"{other}_translated"])
        outputs[f"{date}_cycled"] = networks[f"{date}_decoder"](code)
    return outputs


def over_dates(loss: Callable[[str], Array]) -> Array:
    return loss("before") + loss("after")


def reconstruction(out: Tree) -> Array:
    """δ(X, X̃) + δ(Y, Ỹ)."""
    return over_dates(lambda d: losses.squared_distance(out[d], out[f"{d}_reconstructed"], out["valid"]))


def cycle(out: Tree) -> Array:
    """δ(X, Ẋ) + δ(Y, Ẏ)."""
    return over_dates(lambda d: losses.squared_distance(out[d], out[f"{d}_cycled"], out["valid"]))


def translation(out: Tree) -> Array:
    """δ(X, X̂ | Π) + δ(Y, Ŷ | Π), where Π is `no_change_weight`."""
    weight = out["no_change_weight"]
    return over_dates(lambda d: losses.squared_distance(out[d], out[f"{d}_translated"], out["valid"], weight))


def l1_distance(a: Array, b: Array, valid: Array | None = None, weight: Array | None = None) -> Array:
    """`losses.absolute_distance` with JAX's slope of 1 at a tie, on which a seed's map by CAN or CCDF depends."""
    return losses.masked_mean(jnp.abs(a - b).mean(axis=-1), valid, weight)


def weight_decay(out: Tree) -> Array:
    return losses.weight_decay(out["params"])


def weighted(weights: ConfigDict, *terms: Callable[[Tree], Array]) -> dict[str, Term]:
    """Each function as a term of its name, with the weight of that name. All must be means over pixels."""
    return {term.__name__: Term(term, weights[term.__name__], per_patch=True) for term in terms}


def outputs_on(pair: Pair, model: Model, forward: Callable[[Any, Tree], Tree]) -> Tree:
    """A forward pass on one tile. `jit` drops the outputs that nobody reads."""
    batch = {name: image[None] for name, image in pair._asdict().items()}
    return {name: values[0] for name, values in forward(model, batch).items()}


def translation_distances(pair: Pair, out: Tree) -> Tree:
    """‖x − x̂‖ and ‖y − ŷ‖ for each pixel, with the translations and any codes for the report."""
    errors = pair.before - out["before_translated"], pair.after - out["after_translated"]
    return {
        "distances": jnp.stack([safe_norm(error) for error in errors], axis=-1),
        "after, translated to the first sensor": out["before_translated"],
        "before, translated to the second sensor": out["after_translated"],
        **code_pictures(out),
    }


def code_pictures(out: Tree) -> Tree:
    return {f"{date}, in the code space": out[f"{date}_code"][..., :3] for date in DATES if f"{date}_code" in out}


@jax.jit
def below_otsu(distances: Array) -> Array:
    """1 where the difference image is under Otsu's threshold, else 0: [..., K] → [...]."""
    difference = stretched(distances)
    return (difference <= otsu(histogram(difference))).astype(jnp.float32)


def translation_method(
    config: ConfigDict,
    networks: Mapping[str, Any],
    forward: Callable[[Any, Tree], Tree],
    terms: Mapping[str, Term],
    halo: int,
    align: int = 1,
    measure: Callable[[Model, Pair], Tree] | None = None,
) -> Method:
    """One stage on random patches. Π starts as `train.first_weight` says, and becomes 1 − d, for the
    difference image d so far, at each fraction of the schedule in `train.updates`."""
    train = config.train
    first_weight = choice("train.first_weight", train.first_weight, _FIRST_WEIGHTS)
    measure = measure or (lambda model, pair: translation_distances(pair, outputs_on(pair, model, forward)))

    def refresh(model: Model, data: Tree) -> Tree:
        distances = scene_maps(measure, model, Pair.of(data), "update", config.smoothing)["distances"]
        return {"no_change_weight": 1 - stretched(distances, fill=1)}

    stage = Stage(
        name="translate",
        steps=train.steps,
        trains=tuple(networks),
        sample=sample_patches(train.batch, train.patch, (*IMAGES, "no_change_weight")),
        forward=forward,
        terms=terms,
        optimizer=adam(train),
        refresh=refresh,
        refresh_at=[round(fraction * train.steps) for fraction in train.updates],
    )
    return Method(
        measure,
        halo,
        align,
        networks,
        [stage],
        uses_prior=train.first_weight.endswith("prior"),
        prepare=lambda key, data: {"no_change_weight": first_weight(key, data)},
    )


def _stretched_prior(key: Array, data: Tree) -> np.ndarray:
    alpha = np.where(data["valid"], data["prior"], np.nan)[..., None]
    return 1 - stretched(alpha, fill=1)


_FIRST_WEIGHTS = {
    "prior": lambda key, data: 1 - data["prior"],
    "stretched_prior": _stretched_prior,
    "random": lambda key, data: jax.random.uniform(key, data["valid"].shape),
    "one": lambda key, data: jnp.ones(data["valid"].shape),
    "zero": lambda key, data: jnp.zeros(data["valid"].shape),
}
