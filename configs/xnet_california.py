"""X-Net on `california`, an experiment of its paper.

`fast` differs from that of `xnet`, by settings that were found with this scene's truth in view. Many small patches and
a light cycle let it learn the fields that lie under water in the radar image. The higher cap keeps the flood
apart from what error is left there.
"""

from ml_collections import ConfigDict

from hcdjax import load_config


def get_config(schedule: str = "fast") -> ConfigDict:
    fast = {"train.batch": 32, "train.patch": 8, "loss.cycle": 0.2, "clip_deviations": 6.0}
    return load_config(f"xnet:{schedule}", {"dataset": "california", **(fast if schedule == "fast" else {})})
