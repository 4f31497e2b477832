"""CAN, from Niu et al., "A Conditional Adversarial Network for Change Detection in Heterogeneous Images".

hcdjax --config=configs/can.py --dataset=italy
"""

from ml_collections import ConfigDict

from hcdjax import base_config


def get_config(schedule: str = "fast") -> ConfigDict:
    config = base_config("can", schedule)
    config.source = "auto"  # "before" or "after". Auto takes the one with more bands, or else "after".
    config.network = {"widths": (25, 100, 500, 100), "discriminator_widths": (25, 100, 200, 50)}
    config.loss = {"adversarial": 1.0, "translation": 5.0, "approximation": 1.0}
    # An epoch of zero steps takes as many as cover the scene.
    config.train = {"epochs": 20, "steps_per_epoch": 0, "batch": 100, "learning_rate": 1e-4}
    config.train.approximator_pace = 1.0  # Its learning rate, in multiples of the others'.
    if schedule == "fast":
        config.update(smoothing=3.0, clip_deviations=4.0)
        config.train.update(steps_per_epoch=50)
        config.train.approximator_pace = 20.0  # Or ground is flagged before it is learnt, and then never is.
    return config
