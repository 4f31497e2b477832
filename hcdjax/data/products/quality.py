"""What the values of each provider's quality layer mean."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcdjax.data.bands import plain

Test = Callable[[np.ndarray], np.ndarray]


class Coding(NamedTuple):
    """Attributes:
    names: A pattern for words in the layer's name.
    rule: What is left out, for the log.
    fits: Whether a layer with these distinct values can be one. A map of 0 and 1 that was made from it cannot.
    gaps: Whether its no-data value means that nothing was seen there.
    """

    names: str
    rule: str
    leaves_out: Test
    fits: Callable[[np.ndarray], bool] = lambda levels: True
    gaps: bool = True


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


NOT_ZERO = Coding("", "what is not zero", lambda values: values != 0)
_HLS = Coding("hls_(.*_)?fmask", "cloud, its surroundings and shadow", _bits(0, 1, 2, 3))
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
    Coding("ls_map", "layover and shadow", _bits(1, 2, 3, 4)),
    NOT_ZERO._replace(names="layover_(and_)?shadow(_mask)?", rule="layover and shadow"),
    _probability("(msk_)?cldprb", 100),
    _probability("clp", 255),
    *(_probability(_PROBABILITY, full) for full in (1, 100, 255)),
    Coding("^cs(_cdf)?$", "a Cloud Score+ under 0.6", lambda values: values < 0.6, gaps=False),
    Coding("^data_mask$", "no data", lambda values: values == 0),
)


def candidates(name: str) -> list[Coding]:
    """The codings that a layer of this name may have, the likeliest first."""
    return [coding for coding in CODINGS if re.search(rf"(?<![a-z0-9])({coding.names})(?![a-z0-9])", plain(name))]
