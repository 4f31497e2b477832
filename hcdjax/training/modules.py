"""Lets any Flax module be a method's network: a Linen one with any signature, and an NNX one wrapped as Linen."""

import inspect
import logging
import sys
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
from flax.core import unfreeze
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from hcdjax.errors import InputError

MODES = {"train": True, "training": True, "is_training": True, "deterministic": False}  # Their values in training.
Names = tuple[str, ...]
logger = logging.getLogger(__name__)


def as_linen(name: str, module: Any) -> nn.Module:
    later = list(module.layers)[1:] if type(module).__name__ == "Sequential" else []
    if any(hasattr(x, "name") and _parameters(x).keys() & MODES.keys() - {"deterministic"} for x in later):
        logger.warning(
            "%r is a Sequential, which tells only its first layer that it trains. Write a module for it.", name
        )
    if isinstance(module, nn.Module):
        return module
    nnx = sys.modules.get("flax.nnx")  # It is slow to import, and whoever has such a module has done so.
    if nnx and isinstance(module, nnx.Module):
        return FromNNX(Snapshot(module))
    raise InputError(f"The network {name!r} must be an instance of a Linen or NNX module, not {module!r}.")


def mode_arguments(module: Any, train: bool) -> dict[str, Any]:
    """The keywords by which the module's `__call__` is told whether it is training."""
    if type(module).__name__ == "Sequential" and module.layers:  # It hands its keywords to its first layer.
        return mode_arguments(module.layers[0], train)
    parameters = _parameters(module)
    named = {name: train == in_training for name, in_training in MODES.items() if name in parameters}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return named or ({"train": train} if takes_any and isinstance(module, nn.Module) else {})


def _parameters(module: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(module.__call__).parameters


class Snapshot:
    """An NNX module's graph, and its values when it was handed over. The module itself is never changed."""

    def __init__(self, module: Any) -> None:
        from flax import nnx

        self.graph, *states = nnx.split(module, nnx.Param, nnx.RngState, ...)
        self.layouts = [jax.tree.structure(state) for state in states]
        self.params, self.rngs, self.variables = map(_by_path, states)


class FromNNX(nn.Module):
    """Runs an NNX module, whose parameters start as those of the instance. Its other variables are the collection
    `nnx`, and its RNG streams are seeded anew in each call."""

    snapshot: Snapshot

    @nn.compact
    def __call__(self, *inputs: Array, train: bool = False) -> Any:
        from flax import nnx

        start = self.snapshot
        params = {name: self.param(name, lambda _, x=x: x) for name, x in unflatten_dict(start.params).items()}
        held = {path: self.variable("nnx", ".".join(path), lambda x=x: x) for path, x in start.variables.items()}
        params = flatten_dict(unfreeze(params))
        values = (
            [params[path] for path in start.params],
            [jax.random.split(self.make_rng("dropout"), x.shape) if _is_key(x) else x for x in start.rngs.values()],
            [variable.value for variable in held.values()],
        )
        states = (jax.tree.unflatten(layout, leaves) for layout, leaves in zip(start.layouts, values, strict=True))
        module = nnx.merge(start.graph, *states)
        module.train() if train else module.eval()
        streams = {"rngs": nnx.Rngs(self.make_rng("dropout"))} if "rngs" in _parameters(module) else {}
        output = module(*inputs, **mode_arguments(module, train), **streams)
        for path, value in _by_path(nnx.state(module, nnx.Not((nnx.Param, nnx.RngState)))).items():
            if path not in held:  # Sown, so the last part of its path is its place in a tuple.
                self.sow("intermediates", "/".join(path[: -1 if path[-1].isdigit() else None]), value)
            elif not self.is_initializing():
                held[path].value = value
        return output


def _by_path(state: Any) -> dict[Names, Array]:
    """The leaves in their order as a pytree, by the names of the attributes that lead to them."""

    def names(path: Any) -> Names:
        keys = (key for key in path if not isinstance(key, jax.tree_util.GetAttrKey))  # A variable's `value`.
        return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)

    return {names(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _is_key(value: Array) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
