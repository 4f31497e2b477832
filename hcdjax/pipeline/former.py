"""Defaults that have changed since a release, so that the command which began one of its runs still resumes it."""

import logging
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from hcdjax.config import changed, fields, load_config
from hcdjax.outputs.run_folder import stored_settings

FORMER_DEFAULTS: dict[str, dict[str, Any]] = {  # Of 5a346e2, by method and schedule.
    "cae:fast": {"train.first_weight": "zero"},
    "sparse_residual:fast": {
        "averaged": False,
        "network.active_share": 0.1,
        "grid.active_share": (0.05, 0.1, 0.2),
        "crf.iterations": 0,
    },
    "sparse_residual:paper": {"averaged": False},
}

logger = logging.getLogger(__name__)


def as_begun(config: ConfigDict, folder: Path) -> ConfigDict:
    """The config with its former defaults, if the folder's run has them all. Settings that the user chose stay."""
    name, stored = f"{config.method}:{config.schedule}", stored_settings(folder)
    if name not in FORMER_DEFAULTS or stored.get("method") != config.method:
        return config
    ours, defaults = dict(fields(config)), dict(fields(load_config(name)))
    former = {field: value for field, value in FORMER_DEFAULTS[name].items() if ours.get(field) == defaults[field]}
    if not former or any(stored.get(field, value) != value for field, value in former.items()):
        return config
    listed = ", ".join(f"{field}={value}" for field, value in former.items())
    logger.warning("The run in %s keeps its earlier defaults: %s. Pass --overwrite for today's.", folder, listed)
    return changed(config, former)
