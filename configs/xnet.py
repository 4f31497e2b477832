"""X-Net, from Luppino et al., "Deep Image Translation with an Affinity-Based Change Prior".

hcdjax --config=configs/xnet.py --dataset=italy
"""

from ml_collections import ConfigDict

from hcdjax import load_config


def get_config(schedule: str = "fast") -> ConfigDict:
    config = load_config(f"prior:{schedule}").unlock()
    config.update(method="xnet", clip_deviations=3.0)
    config.network = {"widths": (100, 50, 20), "discriminator_widths": (64, 32, 16), "dropout": 0.2}
    config.loss = {"translation": 3.0, "cycle": 2.0, "weight_decay": 1e-3, "output_adversarial": 0.0}
    config.train = {
        "steps": 2400,  # 240 epochs of 10 batches.
        "batch": 10,
        "patch": 100,
        "learning_rate": 1e-5,
        "decay": "none",
        "decay_steps": 10_000,
        "clip_norm": 0.0,
        "first_weight": "prior",
        "updates": (1 / 3, 2 / 3),
    }
    if schedule == "fast":
        config.update(smoothing=3.0, clip_deviations=4.0)
        config.train.update(steps=400, batch=8, patch=16, learning_rate=1e-3, decay="cosine")
        config.train.update(first_weight="stretched_prior", updates=(0.15, 0.45))
    elif schedule == "authors":
        config.train.update(learning_rate=1e-4, clip_norm=1.0)
    return config
