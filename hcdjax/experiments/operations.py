"""Counts the arithmetic of a JAX program. XLA's own estimate counts a loop's body only once."""

import math
from typing import Any

from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "max", "min", "abs", "le", "ge", "lt", "gt"),
    *("integer_pow", "square", "sqrt", "rsqrt", "exp", "log", "tanh", "logistic"),
    *("reduce_sum", "reduce_max", "reduce_min"),
}


def count_operations(program: core.Jaxpr) -> int:
    """Two for each multiply-add and one for each elementwise operation, without what no output needs.

    A convolution counts as the direct one, whichever algorithm runs, so that counts agree across devices.
    """
    return sum(map(_count, dce_jaxpr(program, [True] * len(program.outvars))[0].eqns))


def _count(equation: core.JaxprEqn) -> int:
    name, settings = equation.primitive.name, equation.params
    inputs: list[Any] = [variable.aval for variable in equation.invars]
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    if name == "dot_general":
        (contracted, _), _ = settings["dimension_numbers"]
        return 2 * outputs[0].size * math.prod(inputs[0].shape[axis] for axis in contracted)
    if name == "conv_general_dilated":
        output_features = inputs[1].shape[settings["dimension_numbers"].rhs_spec[0]]
        return 2 * outputs[0].size * inputs[1].size // output_features
    if name in ELEMENTWISE:
        return max(value.size for value in inputs + outputs)
    if name == "cond":  # The last branch is the true one, or that for any platform.
        return count_operations(settings["branches"][-1].jaxpr)
    return settings.get("length", 1) * sum(map(count_operations, core.jaxprs_in_params(settings)))
