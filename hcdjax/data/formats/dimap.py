"""Lists the bands of SNAP's BEAM-DIMAP: a `.dim` file, and a `.data` folder of ENVI files."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from hcdjax.data.bands import unit_named
from hcdjax.data.formats.archives import Member
from hcdjax.errors import InputError


class Band(NamedTuple):
    member: Member
    name: str
    nodata: float | None
    unit: str


def is_beam(member: Member) -> bool:
    """SPOT's and Pleiades' files of the same suffix are GDAL's to read."""
    return member.suffix == ".dim" and any(mark in member.read() for mark in (b"BEAM-DATAMODEL", b".hdr"))


def bands(header: Member, beside: Sequence[Member]) -> Iterator[Band]:
    """Those that are stored. A virtual band is only a formula."""
    root = ElementTree.fromstring(header.read())
    infos = {info.findtext("BAND_INDEX"): info for info in root.iter("Spectral_Band_Info")}
    files = {member.path.lower(): member for member in beside}
    for entry in root.iter("Data_File"):
        link = next(entry.iter("DATA_FILE_PATH")).attrib["href"].replace("\\", "/")
        stem = link.rpartition("/")[2].rpartition(".")[0]
        folders = (f"{header.path[:-4]}.data", header.path[: header.path.rfind("/") + 1] + link.rpartition("/")[0])
        member = next(filter(None, (files.get(f"{folder}/{stem}.img".lower()) for folder in folders)), None)
        if member is None:
            raise InputError(f"{header.name} lacks its band {stem}.img. Keep its .data folder beside it.")
        info = infos.get(entry.findtext("BAND_INDEX"), entry)
        tagged = info.findtext("NO_DATA_VALUE_USED", "").strip().lower() == "true"
        nodata = float(info.findtext("NO_DATA_VALUE", "0")) if tagged else None
        yield Band(member, info.findtext("BAND_NAME", stem), nodata, unit_named(info.findtext("PHYSICAL_UNIT", "")))
