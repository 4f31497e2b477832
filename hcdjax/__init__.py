"""Label-free change detection between satellite images from different sensors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hcdjax import forks as _forks  # noqa: F401  It must see every fork from here on.

__version__ = "0.4.0"
__all__ = [
    "InputError", "Method", "Progress", "Result", "Stage", "Term", "affinity_matrix", "affinity_prior", "base_config",
    "compare", "crossmodal_distance", "detect", "load_config", "load_dataset", "load_model", "losses", "methods",
    "metrics", "networks", "open_pairs", "open_scene", "run", "sample_patches", "setup", "simulator", "train",
    "weighted_cca",
]  # fmt: skip

if TYPE_CHECKING:
    from hcdjax import losses, methods, metrics, networks, simulator
    from hcdjax.api import detect, run, train
    from hcdjax.config import base_config, load_config
    from hcdjax.core import setup
    from hcdjax.data.collection import open_pairs
    from hcdjax.data.datasets import load_dataset
    from hcdjax.data.reading import open_scene
    from hcdjax.errors import InputError
    from hcdjax.experiments.comparison import compare
    from hcdjax.ops.affinity import affinity_matrix, affinity_prior, crossmodal_distance
    from hcdjax.ops.cca import weighted_cca
    from hcdjax.pipeline.callbacks import Progress
    from hcdjax.result import Result
    from hcdjax.runs.model import load_model
    from hcdjax.training.method import Method
    from hcdjax.training.sampling import sample_patches
    from hcdjax.training.stage import Stage, Term
else:
    # Each name's module is imported on first use, so that `--help` need not wait for JAX, nor the core for GDAL.
    _MODULES = {
        "InputError": "errors",
        "Method": "training.method",
        "Progress": "pipeline.callbacks",
        "Result": "result",
        "Stage": "training.stage",
        "Term": "training.stage",
        "affinity_matrix": "ops.affinity",
        "affinity_prior": "ops.affinity",
        "base_config": "config",
        "compare": "experiments.comparison",
        "crossmodal_distance": "ops.affinity",
        "detect": "api",
        "load_config": "config",
        "load_dataset": "data.datasets",
        "load_model": "runs.model",
        "open_pairs": "data.collection",
        "open_scene": "data.reading",
        "run": "api",
        "sample_patches": "training.sampling",
        "setup": "core",
        "train": "api",
        "weighted_cca": "ops.cca",
    }

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return getattr(import_module(f"hcdjax.{_MODULES[name]}"), name)
        if name in __all__:
            return import_module(f"hcdjax.{name}")
        raise AttributeError(f"module 'hcdjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
