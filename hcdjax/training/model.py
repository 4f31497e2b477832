"""A method's networks together with all that was learnt."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from flax.core import DenyList, unfreeze
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array, lax

from hcdjax.errors import InputError, unknown
from hcdjax.ops.recompute import recomputed
from hcdjax.tiling.reach import Reach
from hcdjax.training.modules import mode_arguments

Tree = dict[str, Any]
KEPT_PIXELS = 200_000  # On a larger batch, a network's activations are not kept for the gradient but computed again.


@struct.dataclass
class Model:
    """A pytree whose networks are called by name, in inference mode: `model["encoder"](images)`.

    Attributes:
        modules: The Linen modules, each with its name.
        dtype: What the networks compute in.
        params: By network.
        variables: By network and then by collection, all but the parameters, such as `batch_stats`.
        constants: What `Method.calibrate` gave.
        reach: The method's halo and stride, for whatever maps a scene with this model.
    """

    modules: tuple[tuple[str, nn.Module], ...] = struct.field(pytree_node=False)
    dtype: str = struct.field(pytree_node=False, default="float32")
    params: Tree = struct.field(default_factory=dict)
    variables: Tree = struct.field(default_factory=dict)
    constants: Tree = struct.field(default_factory=dict)
    reach: Reach = struct.field(pytree_node=False, default=Reach())

    def __getitem__(self, name: str) -> Callable[..., Any]:
        return lambda *inputs: self.apply(name, inputs)[0]

    def module(self, name: str) -> nn.Module:
        if name not in dict(self.modules):
            raise unknown("network", name, dict(self.modules))
        return dict(self.modules)[name]

    def apply(self, name: str, inputs: Any, key: Array | None = None, train: bool = False) -> tuple[Any, Tree]:
        """A network's float32 output, and its variables afterwards, with any that it has sown."""
        module, key = self.module(name), jax.random.key(0) if key is None else key
        params = jax.tree.map(lambda x: x.astype(self.dtype), self.params.get(name, {}))
        output, variables = module.apply(
            {"params": params, **self.variables.get(name, {})},
            *jax.tree.map(lambda x: x.astype(self.dtype), inputs),
            **mode_arguments(module, train),
            # Flax draws every stream that it is not given from "params".
            rngs={"dropout": key, "params": jax.random.fold_in(key, 1)},
            mutable=DenyList("params"),
        )
        return jax.tree.map(lambda x: x.astype(jnp.float32), output), unfreeze(variables)


class Networks(Mapping[str, Callable[..., Any]]):
    """What a forward pass sees of a model, for the length of one trace.

    The networks in `trains` run in training mode and update their variables; the others are frozen. A network without
    parameters gets them on its first call. `model` holds the outcome, and `sown` what the networks have sown.
    """

    def __init__(self, model: Model, key: Array, trains: Collection[str] = ()) -> None:
        self.model, self._key, self._trains, self._calls = model, key, trains, 0
        self.sown: dict[str, dict[str, tuple[Array, ...]]] = {}

    def __getitem__(self, name: str) -> Callable[..., Any]:
        if name not in dict(self.model.modules):
            raise KeyError(name)
        return partial(self._call, name)

    def __iter__(self) -> Iterator[str]:
        return iter(dict(self.model.modules))

    def __len__(self) -> int:
        return len(self.model.modules)

    def _call(self, name: str, *inputs: Array) -> Any:
        try:
            return self._traced(name, inputs)
        except Exception as error:
            shapes = ", ".join(str(np.shape(x)) for x in jax.tree.leaves(inputs))
            error.add_note(f"The network {name!r} was given {shapes}. Check it, and the network that feeds it.")
            raise

    def _traced(self, name: str, inputs: tuple[Array, ...]) -> Any:
        self._calls += 1
        key = jax.random.fold_in(self._key, self._calls)
        if name not in self.model.params:
            self.model = _with_network(self.model, name, key, inputs)
        inputs = jax.tree.map(lambda x: x.astype(self.model.dtype), inputs)
        is_large = any(x.ndim == 4 and math.prod(x.shape[:3]) > KEPT_PIXELS for x in jax.tree.leaves(inputs))
        apply = partial(_apply, name, name in self._trains)
        apply = partial(recomputed, apply) if is_large else apply
        floats = inputs, self.model.params[name]
        (output, sown), variables = apply(floats, (replace(self.model, params={}), key))
        if variables and name in self._trains:
            self.model = replace(self.model, variables={**self.model.variables, name: variables})
        for label, values in sown.items():
            self.sown.setdefault(name, {})[label] = self.sown.get(name, {}).get(label, ()) + values
        return output


def _with_network(model: Model, name: str, key: Array, inputs: tuple[Array, ...]) -> Model:
    """The model with that network initialised."""
    module = model.module(name)
    found = unfreeze(nn.unbox(module.init(key, *inputs, **mode_arguments(module, False))))
    params, flat = found.pop("params", {}), flatten_dict(found)
    model = replace(model, params={**model.params, name: params})
    tuples = [path for path, value in flat.items() if isinstance(value, tuple)]
    if tuples:  # What is sown grows with each call.
        again = flatten_dict(jax.eval_shape(lambda: replace(model, variables={name: found}).apply(name, inputs)[1]))
        for path in (path for path in tuples if len(again[path]) == len(flat[path])):
            raise InputError(f"The network {name!r} keeps a tuple in {'/'.join(path)}. Give each array a variable.")
    variables = unflatten_dict({path: value for path, value in flat.items() if path not in tuples})
    return replace(model, variables={**model.variables, name: variables}) if variables else model


def _apply(name: str, train: bool, floats: tuple[Any, Tree], others: tuple[Model, Array]) -> tuple[Any, Tree]:
    """The output with what was sown, and the variables, which keep their types and pass no gradient."""
    (inputs, params), (model, key) = floats, others
    output, updated = replace(model, params={name: params}).apply(name, inputs, key, train)
    known, variables, sown = flatten_dict(model.variables.get(name, {})), {}, {}
    for path, value in flatten_dict(updated).items():
        if path in known:
            variables[path] = lax.stop_gradient(jnp.asarray(value, known[path].dtype))
        elif isinstance(value, tuple):
            sown["/".join(path[1:])] = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), value)
        elif path[0] != "intermediates":
            raise InputError(f"The network {name!r} creates {'/'.join(path)} only in training. Create it in any mode.")
    return (output, sown), unflatten_dict(variables)
