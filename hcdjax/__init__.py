"""Label-free change detection between satellite images from different sensors."""

from importlib import import_module
from typing import Any

from hcdjax.runtime import forks as _forks  # noqa: F401  It must see every fork from here on.

__version__ = "0.4.0"

# Each name's module is imported on first use, so that `--help` need not wait for JAX.
_MODULES = {
    "InputError": "errors",
    "Method": "training.method",
    "Result": "pipeline.conclude",
    "Stage": "training.method",
    "Term": "training.method",
    "affinity_matrix": "ops.affinity",
    "affinity_prior": "ops.affinity",
    "base_config": "config",
    "crossmodal_distance": "ops.affinity",
    "detect": "api",
    "load_config": "config",
    "load_dataset": "data.datasets",
    "load_model": "runs.model",
    "open_scene": "data.reading",
    "run": "pipeline",
    "sample_patches": "training.sampling",
    "weighted_cca": "ops.cca",
}
__all__ = [*_MODULES, "losses", "methods"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"hcdjax.{_MODULES[name]}"), name)
    if name in __all__:
        return import_module(f"hcdjax.{name}")
    raise AttributeError(f"module 'hcdjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
