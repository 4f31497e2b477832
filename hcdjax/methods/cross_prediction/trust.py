"""Signs, which need no truth, that a map should not be trusted, and what to do about each."""

import numpy as np
from ml_collections import ConfigDict

from hcdjax.methods.cross_prediction.kinds import Candidate
from hcdjax.methods.cross_prediction.options import BORNE_OUT, FAINT, Option
from hcdjax.training.model import Model, Tree

CLOUD = 0.25  # The least strength of a kind that may be clouds.
RIVAL = 0.8  # Of the chosen kind's support.
MOST_CHANGED = 0.4

LOOK_FOR = "say what you look for (--look_for=darker for a flood in radar or a burn, or brighter)"
HINTS = "correct it with a few hints (--review or --hints)"
ADVICE = {
    "unpredictable": "The images predict each other poorly, and no change stands out from their errors. "
    f"Map a larger area, {LOOK_FOR}, or {HINTS}.",
    "absorbed": "No change stands out. Either little changed, or a large change was taken for the rule. "
    f"Map a larger area with more unchanged ground, {LOOK_FOR}, or {HINTS}.",
    "faint": f"Little is as you look for, and the rest may be missed. Try --look_for=any, or {HINTS}.",
    "one_sided": "Only the image with more bands shows this change, so it may be ground that the other sensor cannot "
    f"tell apart. Please {LOOK_FOR}, or {HINTS}.",
    "rival": f"Two different fits explain the scene about equally well, and the map shows one. Please {LOOK_FOR}, "
    f"or {HINTS}.",
    "clouds_before": "The before image has bright patches that may be clouds, under which the map is a guess. "
    "Leave them out with a cloud mask (--mask).",
    "clouds_after": "The after image has bright patches that may be clouds, which count as change. "
    "Leave them out with a cloud mask (--mask), or ignore them with --look_for=darker.",
    "much": f"So much is flagged that change and rule may be confused. Map a larger area, or {LOOK_FOR}.",
}


def signs(chosen: Option, options: list[Option], flagged: float, explained: float, config: ConfigDict) -> Tree:
    """Whether each piece of `ADVICE` applies. `flagged` is a share of the scene, and `explained` the R²."""
    unaided = config.look_for == "any"
    others = [option for option in options if not option.direction and unaided]
    rivalled = any(_rivals(option, chosen) for option in others)
    lost = unaided and (not chosen.stands_out or chosen.direction != 0 or (rivalled and chosen.strength < FAINT))
    clouds = {option.target for option in others if _cloudy(option, chosen)}
    found = {
        "unpredictable": lost and explained < config.fit.well_explained,
        "absorbed": lost and explained >= config.fit.well_explained,
        "faint": not unaided and not chosen.stands_out,
        "one_sided": unaided and not lost and _one_sided(chosen.candidate),
        "rival": rivalled and not lost,
        "clouds_before": "before" in clouds,
        "clouds_after": "after" in clouds,
        "much": unaided and flagged > MOST_CHANGED,
    }
    return {name: np.array(holds) for name, holds in found.items()}


def doubts(model: Model) -> list[str]:
    found = model.constants["signs"]
    return [f"Do not trust this map unchecked. {advice}" for name, advice in ADVICE.items() if found[name]]


def _rivals(option: Option, best: Option) -> bool:
    """Nearly as well supported, on other ground."""
    ours, theirs = best.candidate.patches, option.candidate.patches
    return option.support > RIVAL * best.support and np.minimum(ours, theirs).sum() < 0.3 * theirs.sum()


def _one_sided(candidate: Candidate) -> bool:
    predict = candidate.kind.predict
    return len(predict.intercept) > len(predict.directions) and candidate.mutual < BORNE_OUT


def _cloudy(option: Option, best: Option) -> bool:
    """Unevenly bright in every band of an optical image, and chosen, or else far stronger than what is."""
    kind, strength = option.candidate.kind, option.candidate.strength
    uneven = kind.changed.log_volume > kind.unchanged.log_volume
    looks_so = len(kind.changed.mean) >= 3 and kind.changed.mean.min() > 0.7 and uneven
    return bool(looks_so and strength > CLOUD and (option is best or strength > 2 * best.candidate.strength))
