"""Code-aligned autoencoders, from Luppino et al.

hcdjax --config=configs/cae.py --dataset=italy
"""

from ml_collections import ConfigDict

from hcdjax import base_config


def get_config(schedule: str = "fast") -> ConfigDict:
    config = base_config("cae", schedule, others=["authors"])
    config.network = {"width": 50, "code": 3, "dropout": 0.2}
    config.loss = {
        "reconstruction": 1.0,
        "cycle": 1.0,
        "translation": 1.0,
        "alignment": 0.1,
        "weight_decay": 0.0,
    }
    config.train = {
        "steps": 2000,  # 200 epochs of 10 batches.
        "batch": 10,
        "patch": 100,
        "crop": 24,
        "learning_rate": 1e-4,
        "decay": "staircase",
        "decay_steps": 10_000,
        "clip_norm": 0.0,
        "first_weight": "zero",
        "updates": (0.25, 0.5, 0.75),
    }
    if schedule == "fast":
        config.update(smoothing=3.0, clip_deviations=4.0)
        config.train.update(steps=480, batch=6, patch=16, crop=16, learning_rate=1e-3, decay="cosine")
        config.train.first_weight = "one"  # Without translation, the cycle may settle on a negative of the right one.
    if schedule != "paper":
        config.train.clip_norm, config.loss.weight_decay = 1.0, 1e-6
    return config
