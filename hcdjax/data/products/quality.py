"""What the values of each provider's quality layer mean."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcdjax.data.bands import plain

Test = Callable[[np.ndarray], np.ndarray]
STRAYS = 0.02  # The share of its pixels that may hold values which a coding lacks, as resampling leaves them.


class Coding(NamedTuple):
    """Attributes:
    names: A pattern for words in the layer's name.
    rule: What is left out, for the log.
    fits: Whether a layer with these distinct values can be one. A map of 0 and 1 that was made from it cannot.
    gaps: Whether its no-data value means that nothing was seen there.
    guessed: Whether no provider vouches for it, so that the user is told.
    """

    names: str
    rule: str
    leaves_out: Test
    fits: Callable[[np.ndarray], bool] = lambda levels: True
    gaps: bool = True
    guessed: bool = False


def _bits(*bits: int) -> Test:
    return lambda values: values.astype(np.int64) & sum(1 << bit for bit in bits) != 0


def _among(*classes: int) -> Test:
    return lambda values: np.isin(values, classes)


def _codes(highest: int) -> Callable[[np.ndarray], bool]:
    def fits(levels: np.ndarray) -> bool:
        codes = np.setdiff1d(levels, (0, 1, 255))
        return bool(codes.size and codes.max() <= highest and (codes % 1 == 0).all())

    return fits


def _probability(names: str, full: int) -> Coding:
    return Coding(
        names,
        f"a cloud probability from {full / 2:g} of {full}",
        lambda values: values >= full / 2,
        lambda levels: bool(levels.max(initial=0) <= full),
        gaps=False,
    )


def _percent_and_fill(levels: np.ndarray) -> bool:
    return 255 in levels and 1 < levels[levels != 255].max(initial=0) <= 100


NOT_ZERO = Coding("", "what is not zero", lambda values: values != 0)
_HLS = Coding("hls_(.*_)?fmask", "cloud, its surroundings and shadow", _bits(0, 1, 2, 3))
CLEAR = "(clear|cloud_?free)(_pixels?)?_mask|clear_?sky(_mask)?"
_PROBABILITY = r"cl(ou)?ds?_?pro?b\w*|s2cloudless|cld|(?<!snow_)prob(ability)?"

CODINGS = (
    Coding(
        "scl|scene_classification", "no data, defects, shadow, cloud and cirrus", _among(0, 1, 3, 8, 9, 10), _codes(11)
    ),
    Coding("qa_?pixel|pixel_(qa|quality)", "fill, cloud, cirrus and shadow", _bits(0, 1, 2, 3, 4), _codes(65535)),
    Coding("qa_?60", "cloud and cirrus", _bits(10, 11), _codes(65535), gaps=False),
    NOT_ZERO._replace(
        names="msk_classi_(opaque|cirrus)|msk_clouds|(opaque|cirrus)_clouds|clm", rule="cloud", gaps=False
    ),
    _HLS,
    # Fmask's own program writes classes: 2 is shadow and 4 cloud. python-fmask counts from 1: 2 is cloud and 3 shadow.
    Coding("oa_fmask", "no data, cloud and shadow", _among(0, 2, 3), _codes(5)),
    Coding(r"c?fmask\d?", "no data, cloud and shadow", _among(2, 4, 255), lambda x: 0 in x and _codes(4)(x)),
    Coding("fmask", "no data, cloud and shadow", _among(0, 2, 3), _codes(5)),
    _HLS._replace(names="fmask", fits=_codes(254)),
    # s2cloudless's classes, as Digital Earth Australia stores them: 0 is no data, 1 clear and 2 cloud.
    Coding("oa_s2cloudless(?!_prob)", "no data and cloud", _among(0, 2), lambda x: set(x) <= {0, 1, 2}),
    Coding("s2cloudless(?!_prob)", "no data and cloud", _among(0, 2), _codes(2)),
    Coding("udm2|^clear$", "what is not clear", lambda values: values == 0, lambda x: set(x) <= {0, 1}),
    Coding(
        CLEAR,
        "what is not marked as clear",
        lambda values: values == 0,
        lambda x: set(x) <= {0, 1} or set(x) <= {0, 255},
    ),
    NOT_ZERO._replace(names="udm", rule="no data, cloud and defects", gaps=False),
    Coding("subswath_mask", "no data and poorly focused samples", _among(0, 255)),  # NISAR's.
    Coding("ls_map", "layover and shadow", _bits(1, 2, 3, 4)),
    NOT_ZERO._replace(names="layover_(and_)?shadow(_mask)?", rule="layover and shadow"),
    _probability("(msk_)?cldprb", 100),
    _probability("clp", 255),
    *(_probability(_PROBABILITY, full) for full in (1, 100)),
    _probability(f"{_PROBABILITY}|cldprb", 100)._replace(
        rule="a cloud probability from 50 of 100, and the fill of 255", fits=_percent_and_fill
    ),
    _probability(_PROBABILITY, 255),
    Coding("^cs(_cdf)?$", "a Cloud Score+ under 0.6", lambda values: values < 0.6, gaps=False),
    Coding("^data_mask$", "no data", lambda values: values == 0),
)


def candidates(name: str) -> list[Coding]:
    """The codings that a layer of this name may have, the likeliest first."""
    return [coding for coding in CODINGS if re.search(rf"(?<![a-z0-9])({coding.names})(?![a-z0-9])", plain(name))]


def coding_of(name: str, values: np.ndarray, in_image: bool = False) -> Coding | None:
    """The first that all its values fit, or else all but a few strays, which are then left out too.

    A plain mask that comes `in_image` may as well mark what is good, so it counts only if it marks the lesser part.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if coding := next((coding for coding in candidates(name) if coding.fits(levels)), None):
        return coding
    rarest = np.argsort(counts, kind="stable")[:256]
    rare = levels[rarest[counts[rarest].cumsum() <= STRAYS * counts.sum()]]
    usual = np.setdiff1d(levels, rare)
    if coding := next((coding for coding in candidates(name) if coding.fits(usual)), None):
        strays, known = [level for level in rare if not coding.fits(np.append(usual, level))], coding.leaves_out
        rule = f"{coding.rule}, and {len(strays)} stray values"
        return coding._replace(rule=rule, leaves_out=lambda x: known(x) | np.isin(x, strays))
    plain_mask = candidates(name) or re.fullmatch(r"((cloud|cirrus|shadow|layover)s?_?)*(mask)?", plain(name))
    marks = set(usual) <= ({0, 1, 2, 3, 255} if plain(name) == "mask" else {0, 1, 255})
    lesser = 2 * counts[levels != 0].sum() <= counts.sum()
    return NOT_ZERO._replace(gaps=False, guessed=True) if in_image and plain_mask and marks and lesser else None
