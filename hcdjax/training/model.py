"""A method's networks together with all that was learnt."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from hcdjax.ops.recompute import recomputed

Tree = dict[str, Any]
KEPT_PIXELS = 200_000  # On a larger batch, a network's activations are not kept for the gradient but computed again.


@struct.dataclass
class Model:
    """A pytree whose networks are called by name, without dropout: `model["encoder"](images)`."""

    modules: tuple[tuple[str, nn.Module], ...] = struct.field(pytree_node=False)
    dtype: str = struct.field(pytree_node=False, default="float32")  # What the networks compute in.
    params: Tree = struct.field(default_factory=dict)  # By network.
    batch_stats: Tree = struct.field(default_factory=dict)  # By network.
    constants: Tree = struct.field(default_factory=dict)  # Whatever else scoring needs.

    def __getitem__(self, name: str) -> Callable[..., Any]:
        return lambda *inputs: self.apply(name, inputs)[0]

    def apply(self, name: str, inputs: tuple[Array, ...], key: Array | None = None) -> tuple[Any, Tree]:
        """A network's float32 output and its batch statistics. With a key, it runs in training mode."""
        params, inputs = jax.tree.map(lambda x: x.astype(self.dtype), (self.params[name], inputs))
        output, state = dict(self.modules)[name].apply(
            {"params": params, "batch_stats": self.batch_stats.get(name, {})},
            *inputs,
            train=key is not None,
            rngs=None if key is None else {"dropout": key},
            mutable=["batch_stats"],
        )
        return jax.tree.map(lambda x: x.astype(jnp.float32), output), state.get("batch_stats", {})


class Networks(Mapping[str, Callable[..., Any]]):
    """What a forward pass sees of a model, for the length of one trace.

    The networks in `trains` run with fresh dropout and move their batch statistics; the others are frozen.
    A network without parameters gets them on its first call. `model` holds the outcome.
    """

    def __init__(self, model: Model, key: Array, trains: Collection[str] = ()) -> None:
        self.model, self._key, self._trains, self._calls = model, key, trains, 0

    def __getitem__(self, name: str) -> Callable[..., Any]:
        return partial(self._call, name, dict(self.model.modules)[name])

    def __iter__(self) -> Any:
        return iter(dict(self.model.modules))

    def __len__(self) -> int:
        return len(self.model.modules)

    def _call(self, name: str, module: nn.Module, *inputs: Array) -> Any:
        self._calls += 1
        key = jax.random.fold_in(self._key, self._calls)
        if name not in self.model.params:
            for collection, values in module.init(key, *inputs).items():
                self._store(collection, name, values)
        inputs = jax.tree.map(lambda x: x.astype(self.model.dtype), inputs)
        is_large = any(x.ndim == 4 and math.prod(x.shape[:3]) > KEPT_PIXELS for x in jax.tree.leaves(inputs))
        apply = partial(_apply, name)
        apply = partial(recomputed, apply) if is_large else apply
        output, batch_stats = apply((inputs, self.model), key if name in self._trains else None)
        if batch_stats:
            self._store("batch_stats", name, batch_stats)
        return output

    def _store(self, collection: str, name: str, values: Any) -> None:
        self.model = self.model.replace(**{collection: {**getattr(self.model, collection), name: values}})  # type: ignore[attr-defined]


def _apply(name: str, floats: tuple[tuple[Array, ...], Model], key: Array | None) -> tuple[Any, Tree]:
    inputs, model = floats
    return model.apply(name, inputs, key)
