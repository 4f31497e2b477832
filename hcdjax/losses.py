"""Pure, weighted loss terms. Each returns a scalar and refuses unequal shapes.

Images are [..., C]. `valid` [...] says which pixels count at all, and `weight` [...] how much each does. What lies
outside `valid`, even NaN, reaches neither the value nor any gradient.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jax import Array, lax


def masked_mean(values: Array, valid: Array | None = None, weight: Array | None = None) -> Array:
    """The mean Σ_i w_i v_i / n over the n valid pixels, or 0 without any. The weights are not normalised.

    Args:
        values: v, [...].
        valid, weight: [...] each.
    """
    values = jnp.asarray(values)
    values = values if values.dtype == jnp.float64 else values.astype(jnp.float32)
    valid = jnp.ones(values.shape, bool) if valid is None else jnp.asarray(valid, bool)
    weight = jnp.ones_like(values) if weight is None else jnp.asarray(weight, values.dtype)
    _same_shape(values, valid, weight)
    total = jnp.where(valid, _blanked(weight, valid) * _blanked(values, valid), 0.0).sum()
    return total / jnp.maximum(valid.sum(), 1).astype(total.dtype)


def squared_distance(a: Array, b: Array, valid: Array | None = None, weight: Array | None = None) -> Array:
    """δ(A, B | W) = mean_i W_i ‖a_i − b_i‖², equation 8 of the X-Net paper.

    Args:
        a, b: [..., C] each.
        valid, weight: [...] each.
    """
    _same_shape(a, b)
    return masked_mean((_only_valid(a - b, valid) ** 2).sum(axis=-1), valid, weight)


def absolute_distance(a: Array, b: Array, valid: Array | None = None, weight: Array | None = None) -> Array:
    """The L1 loss, mean_i W_i mean_c |a_ic − b_ic|. Its gradient is zero where a and b are equal.

    Args:
        a, b: [..., C] each.
        valid, weight: [...] each.
    """
    _same_shape(a, b)
    errors = _only_valid(a - b, valid)
    return masked_mean(jnp.where(errors == 0, 0, jnp.abs(errors)).mean(axis=-1), valid, weight)


def weight_decay(params: dict[str, Any]) -> Array:
    """‖ϑ‖² over the leaves named `kernel` in nested dicts of parameters. Biases are free."""
    kernels = [value for path, value in flatten_dict(params).items() if path[-1] == "kernel"]
    return sum(((kernel**2).sum() for kernel in kernels), jnp.asarray(0.0))


def least_squares_adversarial(ones: Array, zeros: Array) -> Array:
    """E(ones − 1)² + E zeros², equations 17 and 18 of the ACE-Net paper. The two sides swap the arguments.

    Args:
        ones, zeros: The discriminator's outputs that should be 1 and 0, of any shapes.
    """
    return ((ones - 1) ** 2).mean() + (zeros**2).mean()


def code_correlation(code_x: Array, code_y: Array, similarity: Array, valid: Array | None = None) -> Array:
    """mean_ij (R_ij − S_ij)² with R_ij = (z_i^X · z_j^Y + |Z|) / 2|Z|, equations 12 and 13 of the CAE paper.

    Args:
        code_x, code_y: z^X and z^Y, [N, n, |Z|] each, in [−1, 1].
        similarity: S, [N, n, n].
        valid: [N, n].
    """
    _same_shape(code_x, code_y)
    code_x, code_y = _only_valid(code_x, valid), _only_valid(code_y, valid)
    products = jnp.einsum("bic,bjc->bij", code_x, code_y, precision=lax.Precision.HIGHEST)
    correlation = 0.5 + products / (2 * code_x.shape[-1])
    pairs = None if valid is None else jnp.logical_and(valid[:, :, None], valid[:, None, :])
    return squared_distance(correlation[..., None], similarity[..., None], pairs)


def sparsity(activations: Array, target: float) -> Array:
    """Σ_i KL(ρ ‖ ρ̂_i) for the mean activation ρ̂ of each unit, equation 1 of Touati et al.

    Args:
        activations: [n, D], in [0, 1].
        target: ρ.
    """
    mean = jnp.clip(activations.mean(axis=0), 1e-6, 1 - 1e-6)
    return (target * jnp.log(target / mean) + (1 - target) * jnp.log((1 - target) / (1 - mean))).sum()


def cross_entropy(logits: Array, label: Array | float, weight: Array | None = None) -> Array:
    """−mean_i w_i [t_i log σ(z_i) + (1 − t_i) log σ(−z_i)].

    Args:
        logits: z, [...].
        label: t, one number or [...].
        weight: [...].
    """
    return masked_mean(jax.nn.softplus(logits) - jnp.asarray(label, jnp.result_type(logits)) * logits, weight=weight)


def _only_valid(values: Array, valid: Array | None) -> Array:
    """Masks before any square, whose gradient would turn a masked NaN into 0 × NaN."""
    if valid is None:
        return values
    _same_shape(values[..., 0], valid)
    return _blanked(values, jnp.asarray(valid, bool)[..., None])


@jax.custom_jvp
def _blanked(values: Array, valid: Array) -> Array:
    """Finite where not valid. Tangents pass as they are, since `masked_mean` drops those of such pixels in the end."""
    return jnp.where(jnp.isfinite(values) | valid, values, 0)


_blanked.defjvps(lambda tangent, *_: tangent, None)


def _same_shape(*arrays: Array) -> None:
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"Shapes must be equal, not {' and '.join(str(array.shape) for array in arrays)}.")
