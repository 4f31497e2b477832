"""IRG-McS, from Sun et al., "Iterative Robust Graph for Unsupervised Change Detection of Heterogeneous Remote
Sensing Images".

hcdjax --config=configs/irg_mcs.py --dataset=italy
"""

from ml_collections import ConfigDict

from hcdjax import base_config


def get_config(schedule: str = "fast") -> ConfigDict:
    config = base_config("irg_mcs", schedule)
    config.update(superpixels=5000, compactness=0.3, iterations=6, data_weight=0.05)
    config.update(threshold=0.5)  # The graph cut's labels lie on either side of it.
    config.crf.iterations = 0
    return config
