"""The affinity prior alone, from Luppino et al., "Deep Image Translation with an Affinity-Based Change Prior".

hcdjax --config=configs/prior.py --dataset=italy                                # IPC
hcdjax --config=configs/prior.py --dataset=italy --config.prior.frobenius=true  # PC
hcdjax --config=configs/prior.py:authors --dataset=shuguang                     # as the authors' code has it
"""

from ml_collections import ConfigDict

from hcdjax import base_config


def get_config(schedule: str = "fast") -> ConfigDict:
    config = base_config("prior", schedule, others=["authors"])
    if schedule == "authors":
        config.prior.update(scales=((1, 10), (2, 20), (4, 20)), neighbour_share=0.5)
        config.crf.update(iterations=3, later_bands=0.1)
        config.clip_deviations = 100.0  # The prior is filtered as it is. A cap would level its highest values.
    return config
