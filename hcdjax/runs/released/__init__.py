"""All that exists only to open or repeat the runs of an earlier release. Configs import this, so it is light."""

import logging

from ml_collections import ConfigDict

from hcdjax.config import DEFAULT_METHOD, fields

# The default method's fields for parts that its model no longer has, with their last defaults.
RETIRED = {
    "fit": {"stiff_rounds": 0, "tail_power": 1.0, "well_explained": 0.6},
    "other_kinds": 0.5,
    "pool_sigma": 8.0,
    "pooled_share": 0.3,
    "cut": "otsu",
}
logger = logging.getLogger(__name__)


def warn_of_retired(config: ConfigDict) -> None:
    ours = dict(fields(config)) if config.method == DEFAULT_METHOD else {}
    if unheeded := [name for name, value in fields(RETIRED) if ours.get(name, value) != value]:
        logger.warning("Today's default method has no use for %s.", ", ".join(unheeded))
