"""One file per method. Each has `build(config, sizes)`, which declares its networks, loss terms and score."""

from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from ml_collections import ConfigDict

from hcdjax.config import method_name
from hcdjax.errors import InputError, unknown
from hcdjax.training.method import Method, Sizes

if TYPE_CHECKING:
    from . import acenet, cae, can, ccdf, cross_prediction, dccae, irg_mcs, irmad, pretrained, prior, sccn  # noqa: F401, I001
    from . import sparse_residual, xnet  # noqa: F401

NAMES = (
    "acenet",
    "cae",
    "can",
    "ccdf",
    "cross_prediction",
    "dccae",
    "irg_mcs",
    "irmad",
    "pretrained",
    "prior",
    "sccn",
    "sparse_residual",
    "xnet",
)


def build(config: ConfigDict, sizes: Sizes) -> Method:
    """The method that `config.method` names, or that it builds if it is a function."""
    if not callable(config.method) and config.method not in NAMES:
        raise unknown("method", config.method, NAMES)
    method = (config.method if callable(config.method) else __getattr__(config.method).build)(config, sizes)
    if not isinstance(method, Method):
        raise InputError(f"{method_name(config)} must return a hcdjax.Method, and not a {type(method).__name__}.")
    return replace(method, _config=config)


def __getattr__(name: str) -> ModuleType:
    """`hcdjax.methods.cae` needs no import of its own."""
    if name not in NAMES:
        raise AttributeError(f"module 'hcdjax.methods' has no attribute {name!r}")
    return import_module(f"hcdjax.methods.{name}")
