"""From two arrays and a config to a method and its training data. Start reading the package here."""

import jax
import numpy as np
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from hcdjax import methods
from hcdjax.config import load_config, with_overrides
from hcdjax.errors import InputError
from hcdjax.forks import refuse_fork
from hcdjax.methods.shared.multiscale import scene_prior
from hcdjax.pair import Pair
from hcdjax.scaling import fit_scalings, guess_unit, scale
from hcdjax.tiling.pairs import filled
from hcdjax.tiling.window import Window
from hcdjax.training.method import Keys, Method, Sizes
from hcdjax.training.model import Tree


def setup(
    config: ConfigDict | str,
    before: ArrayLike,
    after: ArrayLike,
    *,
    valid: ArrayLike | None = None,
    no_change: ArrayLike | None = None,
) -> tuple[Method, Tree]:
    """Builds a config's method for two images, and makes its training data.

    The images must line up, and are used whole. Reading, registration and sampling are left to `hcdjax.run`.

    Args:
        config: A config, or a name or file for `load_config`.
        before, after: [H, W] or [H, W, C] each, in any units, with NaN for no data.
        valid: [H, W], false where pixels are to be left out.
        no_change: [H, W], true where nothing changed, for a method that can use that.

    Returns:
        The method, and a dict of JAX arrays: the scaled `before` [H, W, Cx] and `after` [H, W, Cy], `valid` [H, W],
        the `prior` [H, W] if the method uses it, and whatever the method adds, such as `no_change_weight`.
        Constant and repeated bands are left out.
    """
    refuse_fork()
    config = with_overrides(config, {}) if isinstance(config, ConfigDict) else load_config(config)
    pair = Pair.from_arrays(before, after, valid)
    units = [guess_unit(image) for image in pair[:2]]
    data = training_data(scale(pair, *fit_scalings(pair, config.scaling, config.log, units)))
    if no_change is not None:
        if np.shape(no_change) != pair.valid.shape:
            raise InputError(f"no_change must have the images' shape, {pair.valid.shape}, not {np.shape(no_change)}.")
        config, data["no_change"] = with_no_change_mask(config), np.nan_to_num(no_change).astype(bool)
    method = methods.build(config, sizes_of(data))
    if method.search:
        raise InputError("A search trains many models, which hcdjax.run does. Turn it off for a loop of your own.")
    if method.light:
        whole = Window(0, 0, *pair.valid.shape)
        data["places"] = whole.positions(whole)
    if method.uses_prior:
        data["prior"] = scene_prior(Pair.of(data), config.prior)
    return method, jax.device_put(prepared(method, data, config.seed))


def training_data(pair: Pair) -> Tree:
    """From a scaled pair. Its gaps are filled, so that a convolution meets no false edge."""
    pair = pair if pair.valid.all() else jax.device_get(filled(pair))
    return {**pair._asdict(), "pixels": np.flatnonzero(pair.valid).astype(np.int32)}


def sizes_of(data: Tree) -> Sizes:
    return Sizes(data["before"].shape[2], data["after"].shape[2], len(data["pixels"]))


def with_no_change_mask(config: ConfigDict) -> ConfigDict:
    if "no_change" not in config:
        raise InputError("This method cannot use --no_change. Leave it out, or add --config=sparse_residual.")
    return with_overrides(config, {"no_change.source": "mask"})


def prepared(method: Method, data: Tree, seed: int) -> Tree:
    """The data with what the method adds to it."""
    return {**data, **method.prepare(Keys.of(jax.random.key(seed)).prepare, data)}
