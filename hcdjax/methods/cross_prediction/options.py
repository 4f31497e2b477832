"""The kinds of change that a scene may show, and how well each is supported."""

from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from hcdjax.data.scene import DATES
from hcdjax.methods.cross_prediction.kinds import RIDGE, STIFF, Candidate, Settings, find_kinds
from hcdjax.methods.cross_prediction.sample import View

DIRECTIONS = {"any": 0, "darker": -1, "brighter": 1}
FAINT, BORNE_OUT = 0.06, 2.25  # A kind stands out by this strength, or by upsetting the reverse prediction so much.


class Option(NamedTuple):
    source: str  # Dates.
    target: str
    candidate: Candidate
    odds: float  # That a change shows on the target date, against on the after date.

    @property
    def direction(self) -> int:
        return int(self.candidate.kind.direction)

    @property
    def strength(self) -> float:
        return min(self.odds, 1) * self.candidate.strength

    @property
    def stands_out(self) -> bool:
        return bool(self.strength >= FAINT or self.candidate.mutual >= BORNE_OUT)

    @property
    def support(self) -> float:
        """A change upsets the prediction both ways. A cover that only one sensor tells apart upsets just one."""
        return self.odds * float(self.candidate.strength * np.cbrt(self.candidate.mutual))


def find_options(rng: np.random.Generator, views: dict[str, View], config: ConfigDict) -> list[Option]:
    fit = config.fit
    ridges = [STIFF if turn < fit.stiff_rounds else RIDGE for turn in range(fit.round_count)]
    settings = Settings(*(fit[name] for name in Settings._fields))
    # Changes appear more often than they vanish, and an image with more bands shows much that the other cannot.
    richness = views["after"].bands.shape[-1] / views["before"].bands.shape[-1]
    odds = {DATES: 1.0, DATES[::-1]: config.vanishing_odds * min(richness**3, 4) * (config.look_for == "any")}
    return [
        Option(source, target, candidate, odds[source, target])
        for source, target in filter(odds.get, odds)
        for candidate in find_kinds(rng, views[source], views[target], ridges, settings, broad=target == "after")
    ]


def choose(options: list[Option], look_for: str) -> Option:
    """The broad kind that the user asks for, or else the best supported of the others.

    A flood or a burn that covers much of the scene is learnt as the rule, all but its darkest part. So a dark kind
    that does not stand out gives way to the broad one.
    """
    broad = {option.direction: option for option in options if option.direction}
    if look_for != "any":
        return broad[DIRECTIONS[look_for]]
    likely = (each for each in options if not each.direction and (each.target == "after" or each.stands_out))
    best = max(likely, key=lambda option: option.support)
    darker = best.target == "after" and best.candidate.kind.changed.mean.max() < 0
    return broad[-1] if darker and not best.stands_out else best
