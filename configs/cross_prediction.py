"""Cross-prediction, the method that runs when no config is given. See docs/default-method.md.

hcdjax --before=s2.tif --after=s1.tif
"""

from ml_collections import ConfigDict

from hcdjax import base_config


def get_config() -> ConfigDict:
    config = base_config("cross_prediction")
    config.update(scaling="standard", threshold=0.5)
    config.align.enabled, config.crf.iterations = True, 0
    config.look_for = "any"  # Or "darker" or "brighter": how the after image differs from what is expected.
    config.fit = {
        "count": 8000,  # Places that the regressions see.
        "units": 48,
        "round_count": 5,
        "stiff_rounds": 0,  # The first rounds may have a nearly flat prediction.
        "least_error": 0.2,  # In deviations of the image. Smaller errors surprise little, however rare.
        "novelty": 1.0,  # How readily a rare cover is learnt as unchanged.
        "roughness": 1.25,  # The error's variance grows with this power of the source's roughness.
        "tail_power": 1.0,  # Above 1, an intense kind of change is preferred to a widespread one.
        "well_explained": 0.6,  # Under this R², a warning blames faint evidence on a poor prediction.
    }
    config.vanishing_odds = 0.5  # Of a change that shows on the first date, against one on the second.
    config.other_kinds = 0.5  # The share of the evidence that is error of any kind.
    config.reverse_share = 0.7  # How much the prediction the other way counts.
    config.pool_sigma = 8.0  # The radius of a patch, in pixels.
    config.pooled_share = 0.3
    config.denoising = 1.5
    config.cut = "otsu"  # The rule that finds the evidence for a score of 0.5,
    config.caution = 0.8  # how far faint evidence raises it,
    config.least_cut = 1.0  # and the least that it may be.
    return config
