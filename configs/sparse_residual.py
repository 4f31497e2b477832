"""The deep sparse residual model, from Touati et al., "Anomaly Feature Learning for Unsupervised Change Detection".

hcdjax --config=configs/sparse_residual.py --dataset=texas
"""

from itertools import product

from ml_collections import ConfigDict

from hcdjax import base_config

LABELLED = (
    "texas", "italy", "shuguang", "yellow_river", "gloucester", "toulouse",
    "city", "farmland", "madeirinha", "wenchuan",
)  # fmt: skip
LAYERS = range(80, 121, 10), range(30, 51, 10), range(10, 21, 5), range(3, 8, 2)


def get_config(schedule: str = "fast") -> ConfigDict:
    config = base_config("sparse_residual", schedule)
    config.update(window=9, threshold="mixture", clip_deviations=10.0, search=False)
    config.crf.iterations = 0
    config.network = {"widths": (80, 40), "active_share": 0.1}
    config.averaged = True  # The error is a mean over a layer's inputs. Equation 3 prints a sum, which scores texture.
    config.loss = {"reconstruction": 1.0, "weight_decay": 0.01, "sparsity": 4.0}
    config.train = {"epochs": (1000, 400)}  # By layer; deeper layers repeat the last.
    config.no_change = {
        "source": "prior",  # Or "scenes". It becomes "mask" when one is given.
        "count": 60_000,
        "trusted_share": 0.5,
        "scenes": LABELLED,
        "anomaly_share": 0.03,
    }
    config.grid = {  # Table III, tried when `search` is on.
        "widths": tuple(widths for depth in (2, 3, 4) for widths in product(*LAYERS[:depth])),
        "active_share": tuple(0.00625 * 2**n for n in range(8)),
        "weight_decay": (1e-4, 1e-3, 1e-2, 1e-1),
        "sparsity": (0.5, 1.0, 2.0, 4.0, 8.0),
    }
    if schedule == "fast":
        config.train.epochs, config.no_change.count = (300, 120), 6000
        config.network.active_share, config.crf.iterations = 0.4, 5
        config.grid.update(widths=((80, 40),), active_share=(0.1, 0.2, 0.4), weight_decay=(1e-3, 1e-2), sparsity=(4.0,))
    return config
