"""Pretrained parameters from a safetensors file in PyTorch's layout."""

import os
import re
from contextlib import suppress

import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from hcdjax.errors import InputError
from hcdjax.training.model import Tree

HUB_FILE = "model.safetensors"


def load_weights(module: nn.Module, source: str, download: bool = True) -> Tree:
    """Every parameter of an RGB network, from a file or a Hugging Face name. None is left at random."""
    from safetensors import SafetensorError, safe_open

    expected = jax.eval_shape(module.init, jax.random.key(0), np.zeros((1, 32, 32, 3), np.float32))["params"]
    params = {}
    try:
        with safe_open(_locate(source, download), "numpy") as file:
            for (layer, name), like in flatten_dict(expected).items():
                values = file.get_tensor(f"{layer}.{'weight' if name == 'kernel' else name}")
                values = values.transpose(2, 3, 1, 0) if values.ndim == 4 else values
                if values.shape != like.shape:
                    raise SafetensorError(f"{layer} has the shape {values.shape}, not {like.shape}")
                params[layer, name] = values.astype(np.float32)
    except (SafetensorError, OSError) as error:
        raise InputError(
            f"{source} does not hold the weights of {type(module).__name__} ({error}). "
            "Give a safetensors file in torchvision's layout, or choose another content.network."
        ) from None
    return unflatten_dict(params)


def _locate(source: str, download: bool) -> str:
    if os.path.isfile(path := os.path.expanduser(source)):
        return path
    cause = "there is no such file"
    if re.fullmatch(r"[\w-]+/[\w.-]+", source) and not source.endswith(".safetensors"):
        from huggingface_hub import hf_hub_download
        from huggingface_hub.errors import HFValidationError

        with suppress(OSError, ValueError):
            return hf_hub_download(source, HUB_FILE, local_files_only=True)
        try:
            return hf_hub_download(source, HUB_FILE, local_files_only=not download, etag_timeout=30)
        except HFValidationError:
            cause = "that is neither a file nor a valid Hugging Face name"
        except Exception as error:  # The hub and its HTTP client have many.
            cause = f"the download failed with {type(error).__name__}" if download else "--nodownload is set"
    raise InputError(
        f"The pretrained weights {source!r} cannot be had: {cause}. Fetch the network's {HUB_FILE} and give its "
        "path as --config.content.weights, or do without by --config.loss.content=0."
    )
