"""What a band's name says: which band it is, and whether it shows the ground at all."""

import re
from collections.abc import Sequence

_SPECTRAL = r"b0?(?P<number>8a|[1-9]\d?)|(?P<word>vv|hh|vh|hv|coastal|blue|green|red|nir\d*|swir\d*|rededge\d*|pan)"
_COVARIANCE = re.compile(r"(?<![a-z])([vh]{2})\1(?![a-z])")  # HHHH is the power of HH.
_ANCILLARY = re.compile(
    r"""(^|_)(
        (angles?|incidence|zenith|azimuth|qa\d*|msk|quality)(_|$)
        | ( inc(_map)?|lia|theta|[sv][az]a|ls_map|layover|shadows?|bqa|udm2?|[a-z]*mask\d?|flags?
          | (clear(_?sky|_pixels?)?|cloud_?free)_mask|scl|class(es|ification)?
          | clouds?|cl[dpm]|snw|prob(ability)?|cs(_cdf)?
          | aot|wvp|tci(_[rgb])?|pvi|dem|elevation|rtc\w*_area|lat(itude)?|lon(gitude)?|number_of_looks|atmos_opacity
          | st_(b\d+|atran|cdist|drad|emis|emsd|trad|urad)
          | clear|snow|haze(_light|_heavy)?|confidence|udm1|s2cloudless|cldprb
        )(_\d+m)?$
    )""",
    re.VERBOSE,
)
_QUALITY = re.compile(
    r"(^|_)(b?qa\d*|quality|msk_cl[a-z]+|[a-z]*mask\d?|flags?|scl|scene_classification|clouds?|cl[dpm]|cldprb|clear"
    r"|s2cloudless|(?<!snow_)prob(ability)?|cs|udm\d?|ls_map|layover|shadows?)(_|$)"
)
POLARISATIONS = ("vv", "hh", "vh", "hv")  # In the order that they are taken.
_RADAR = {*POLARISATIONS, "sigma0", "gamma0", "beta0", "backscatter", "amplitude", "s1a", "s1b", "s1c", "grd", "rtc"}
_ORDER = ("coastal", "blue", "green", "red", *POLARISATIONS)


def plain(name: str) -> str:
    """In lower case, with one underscore between words."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", name)
    return re.sub(r"[\W_]+", "_", name).strip("_").lower()


def keys(name: str) -> list[str]:
    """What it goes by, whoever spelt it: `SR_B4 (red)` is b4 and red, and `Sigma0_VV_db` is vv."""
    words = _COVARIANCE.sub(r"\1", plain(name)).replace("red_edge", "rededge").split("_")
    matches = filter(None, (re.fullmatch(_SPECTRAL, word) for word in words))
    return [match["word"] or f"b{match['number']}" for match in matches]


def is_ancillary(name: str) -> bool:
    """Whether it is an angle, a quality flag, a classification or a by-product."""
    return bool(_ANCILLARY.search(plain(name)))


def ancillary_words(words: str, start: int) -> re.Match[str] | None:
    """Those of a `plain` name that make it ancillary, from that position on."""
    return _ANCILLARY.search(words, start)


def is_quality(name: str) -> bool:
    """Whether an ancillary layer may say which pixels are of no use."""
    return bool(_QUALITY.search(plain(name)))


def is_known(name: str) -> bool:
    return bool(keys(name)) or is_ancillary(name)


def is_radar(names: Sequence[str]) -> bool:
    words = [{*plain(name).split("_"), *keys(name)} for name in names]
    return all(each & _RADAR for each in words)


def unit_named(text: str) -> str:
    """The radar unit that a name or a tag states, if any."""
    words = set(plain(text).split("_"))
    spellings = {
        "dB": {"db", "decibel", "decibels"},
        "amplitude": {"amplitude", "amp"},
        "power": {"power", "intensity"},
    }
    return next((unit for unit, each in spellings.items() if words & each), "")


def find(names: Sequence[str], wanted: str) -> int | None:
    """The index of the one band that a user means by a name."""
    tests = (
        lambda name: plain(name) == plain(wanted),
        lambda name: f"_{plain(wanted)}_" in f"_{plain(name)}_",
        lambda name: keys(wanted) and keys(wanted)[0] in keys(name),
        lambda name: keys(name) and set(keys(name)) <= set(keys(wanted)),
    )
    hits = ([i for i, name in enumerate(names) if test(name)] for test in tests)
    return next((found[0] for found in hits if len(found) == 1), None)


def in_order(name: str) -> tuple[int, list[tuple[float, str]]]:
    """A key that sorts B2 before B10, B8A after B8, and VV before VH."""
    rank = next((_ORDER.index(key) for key in keys(name)[-1:] if key in _ORDER), len(_ORDER))
    numbered = any(key[1].isdigit() for key in keys(name))
    parts = re.findall(r"(\d+)|(\D+)", re.sub(r"(?<=b8)a", "_z", plain(name)))
    return 0 if numbered else rank, [(float(digits or "inf"), text) for digits, text in parts]


def true_colour(names: Sequence[str], source: str = "") -> list[int] | None:
    """The indices of red, green and blue, if the names tell them. `source` may name the satellite."""
    index = {key: i for i, name in enumerate(names) for key in keys(name)}
    # Landsat 4 to 7 start at blue. Their sixth band is thermal, so a stack of reflectances skips it.
    mapper = re.search(r"L[TE]0[457]", source, re.I) or index.keys() == {"b1", "b2", "b3", "b4", "b5", "b7"}
    numbers = ("b3", "b2", "b1") if mapper else ("b4", "b3", "b2")
    colours = ("red", "green", "blue") if index.keys() >= {"red", "green"} else numbers
    return [index[colour] for colour in colours] if index.keys() >= set(colours) else None
