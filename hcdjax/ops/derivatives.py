"""A hand-written reverse mode that, unlike `jax.custom_vjp`, leaves forward mode working.

The tangent is a primitive of its own. Evaluating it differentiates the function as usual, and transposing it calls the
hand-written pullback. `jax.custom_derivatives.linear_call` does the same, but cannot be batched.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = Callable[[Any, Any], tuple[Any, Any]]

# Its operands are `count` arguments and then their tangents, in which it is linear.
_tangent = Primitive("tangent")
_tangent.multiple_results = True


def with_pullback(function: Function, pullback: Callable[[Any, Any, Any], Any]) -> Function:
    """Gives a function its own reverse mode.

    Args:
        function: `function(floats, others)` gives `(output, auxiliary)`. All four are pytrees, and only `output` is
            differentiated, with respect to `floats`. It must not close over traced values.
        pullback: `pullback(floats, others, cotangent)` gives the cotangent of `floats` from that of `output`.
    """

    def jvp(arguments: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        output, auxiliary = function(*arguments)
        (leaves, layout), (outputs, output_layout) = jax.tree.flatten(arguments), jax.tree.flatten(output)

        def forward(leaves: Sequence[Array], tangents: Sequence[Array]) -> list[Array]:
            floats, others = jax.tree.unflatten(layout, leaves)
            tangent = jax.tree.unflatten(jax.tree.structure(floats), tangents)
            return jax.tree.leaves(jax.jvp(lambda floats: function(floats, others)[0], (floats,), (tangent,))[1])

        def backward(leaves: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
            floats, others = jax.tree.unflatten(layout, leaves)
            return jax.tree.leaves(pullback(floats, others, jax.tree.unflatten(output_layout, cotangents)))

        rules = {"forward": forward, "backward": backward, "count": len(leaves)}
        results = _tangent.bind(*leaves, *jax.tree.leaves(tangents[0]), types=tuple(map(jax.typeof, outputs)), **rules)
        return (output, auxiliary), (
            jax.tree.unflatten(output_layout, results),
            jax.custom_derivatives.zero_from_primal(auxiliary),
        )

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(jvp)
    return wrapped


def _evaluate(*operands: Array, forward: Callable[..., Any], count: int, **_: Any) -> list[Array]:
    return forward(operands[:count], operands[count:])


def _differentiate(operands: Sequence[Array], tangents: Sequence[Any], **rules: Any) -> tuple[Any, Any]:
    return jax.jvp(partial(_evaluate, **rules), tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))


def _transpose(cotangents: Sequence[Any], *operands: Any, backward: Callable[..., Any], count: int, **_: Any) -> list:
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(operands)
    results = zip(
        operands[count:], backward(operands[:count], list(map(ad.instantiate_zeros, cotangents))), strict=True
    )
    return [None] * count + [result if ad.is_undefined_primal(operand) else None for operand, result in results]


def _batch(axis: Any, operands: Sequence[Array], axes: Sequence[int | None], **rules: Any) -> tuple[Any, list[Any]]:
    if all(each is None for each in axes):
        return _tangent.bind(*operands, **rules), [None] * len(rules["types"])
    count = rules["count"]
    tangents = [batching.bdim_at_front(*each, axis.size) for each in zip(operands[count:], axes[count:], strict=True)]
    forward, backward = (
        jax.vmap(rules[name], (tuple(axes[:count]), 0), axis_size=axis.size) for name in ("forward", "backward")
    )
    shapes = jax.eval_shape(forward, tuple(operands[:count]), tangents)
    types = tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in shapes)
    results = _tangent.bind(*operands[:count], *tangents, forward=forward, backward=backward, count=count, types=types)
    return results, [0] * len(results)


_tangent.def_impl(_evaluate)
_tangent.def_abstract_eval(lambda *operands, types, **_: types)
mlir.register_lowering(_tangent, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_tangent] = _differentiate
ad.primitive_transposes[_tangent] = _transpose
batching.fancy_primitive_batchers[_tangent] = _batch
