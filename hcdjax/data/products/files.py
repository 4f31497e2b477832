"""What the words in a file's name say of its role in a download, whoever has renamed it."""

import os
import posixpath
import re
from collections.abc import Iterable
from datetime import datetime
from enum import Enum
from typing import NamedTuple

from hcdjax.data import bands, dates
from hcdjax.data.formats.archives import Member

_NUMBERED = r"(s[rt]_)?b(and_?)?(0?8a|\d?[1-9]|[1-9]0)(_vcid_\d)?|(?P<polarisation>[vh]{2})(?P=polarisation)?"
_COLOURS = r"coastal|blue|green|red(_?edge\d*)?|nir\d*|swir\d*|pan"
_PREVIEWS = r"tci|pvi|thumb(nail)?|browse|preview|quicklook|overview|ql_(vnir|swir)"
# Unlike ordinary words such as "cloud", these mean the same wherever in a name they stand.
_ABBREVIATIONS = (
    r"gm_b\d(_vcid_\d)?|msk_[a-z]+(_b\d[\da]|_opaque|_cirrus|_snow_ice)?"
    r"|(s[rt]_)?(cloud_)?qa(\d+|_(pixel|radsat|aerosol))?|bqa|scl|fmask|udm2?"
    r"|s2cloudless|cld|snw|aot|wvp|[sv][az]a|st_(atran|cdist|drad|emis|emsd|trad|urad)"
)
_LAYER = re.compile(
    rf"(?<![a-z\d])({_ABBREVIATIONS}|(?P<preview>{_PREVIEWS})|(?P<band>{_NUMBERED}|(?P<colour>{_COLOURS})))(?![a-z\d])"
)
_RENDERING = re.compile(r"(?<![a-z\d])(rgb|visual|true_?colou?r)$")
_ADDED = re.compile(r"(_(clip|subset|file_format|reproject|v?\d[a-z\d]*|[a-z]+\d\d[a-z\d]*))+$")  # By distributors.
_METRES = re.compile(r"(?<![a-z\d])r?(\d\d)m(?![a-z\d])", re.I)
_EARTH_ENGINE_TILE = re.compile(r"-?\d{10}-\d{10}$")
_DAY = re.compile(
    r"(?<!\d)(19|20)\d\d([01]\d[0-3]\d|-[01]\d-[0-3]\d|/\d\d?/\d\d?|[0-3]\d\d(?=T))(?!\d)|(?<=doy)\d{7}", re.I
)


class Role(Enum):
    BAND = "band"
    QUALITY = "quality layer"
    PREVIEW = "preview"
    BY_PRODUCT = "by-product"
    UNKNOWN = "unknown"


class File(NamedTuple):
    """Attributes:
    layer: The words that tell its role, such as SR_B4 or QA_PIXEL.
    scene: The other words, which the files of one scene share.
    """

    member: Member
    role: Role
    layer: str
    scene: str

    @classmethod
    def of(cls, member: Member, name: str | None = None) -> "File":
        """The last telling word counts, and a band's number outranks its colour. `name` stands in for the file's."""
        words = bands.plain(posixpath.splitext(posixpath.basename(member.path))[0] if name is None else name)
        found = list(_LAYER.finditer(words))
        last = next(reversed([each for each in found if not each["colour"]] or found), None)
        start = last.end() if last else 0
        core = words[:start] + _ADDED.sub("", words[start:])
        if ending := _RENDERING.search(core, start):
            role = Role.PREVIEW
        elif ending := bands.ancillary_words(core, start):
            role = Role.QUALITY if bands.is_quality(core[start:]) else Role.BY_PRODUCT
        elif not last:
            return cls(member, Role.UNKNOWN, "", words)
        elif last["band"] or last["preview"]:
            role = Role.BAND if last["band"] else Role.PREVIEW
        else:
            role = Role.QUALITY if bands.is_quality(last[0]) else Role.BY_PRODUCT
        telling = ending or last
        assert telling
        layer = re.sub(r"band_?|(?<=^msk_cl)(\w+)_b00$", lambda x: x[1] or "b", telling[0].strip("_"))
        rest = _METRES.sub("", _LAYER.sub("", f"{words[: telling.start()]}_{words[telling.end() :]}"))
        return cls(member, role, layer.upper(), bands.plain(rest))

    @property
    def folders(self) -> list[str]:
        """From the outermost, but for those of one resolution. They do not depend on the working folder."""
        parts = os.path.abspath(self.member.path).split(os.sep)[:-1]
        return [part for part in parts if not _METRES.fullmatch(part)]

    @property
    def place(self) -> str:
        """What the files of one scene have in common."""
        return "/".join([*self.folders, self.scene])

    @property
    def metres(self) -> int:
        found = _METRES.findall("/".join(self.member.path.split("/")[-2:]))
        return int(found[-1]) if found else 100

    @property
    def day(self) -> str | None:
        """By its name, or else by the nearest folder's."""
        return next(filter(None, map(day, self._names)), None)

    @property
    def taken(self) -> datetime | None:
        """Its day, with the time of day if a name goes on with one."""
        times = (re.search(rf"{self.day}(T\d{{6}})", name) for name in self._names)
        time = next((found[1] for found in times if found), "")
        day = dates.instant(self.day)
        return day and dates.instant(f"{day:%Y%m%d}{time}")

    @property
    def _names(self) -> tuple[str, ...]:
        return stem(self.member.path), *self.folders[:-4:-1], "/".join(self.folders[-5:])


def stem(path: str) -> str:
    return _EARTH_ENGINE_TILE.sub("", posixpath.splitext(posixpath.basename(path))[0])


def day(name: str) -> str | None:
    """The first date in a name, as a year with its month and day or with the day's number."""
    found = _DAY.search(name)
    return found[0] if found else None


def finest(files: Iterable[File]) -> list[File]:
    """Without the coarser copies of a layer."""
    files, best = list(files), dict[tuple[str, str], int]()
    for file in files:
        best[file.place, file.layer] = min(file.metres, best.get((file.place, file.layer), 100))
    return [file for file in files if file.metres == best[file.place, file.layer]]


def listed(members: Iterable[Member]) -> str:
    names = [posixpath.basename(member.name) for member in members]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
