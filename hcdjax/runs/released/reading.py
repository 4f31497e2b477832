"""Reads images as an earlier release did, for its models and its folders.

The third took a STAC item's angles for bands, knew fewer attributes and masks, and rounded values far from zero.
The second also applied no scale tag and no EXIF orientation, and knew fewer products and quality layers. The first took
every band and value as stored, with no unit and no fill but a border.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rasterio.io import DatasetReader

from hcdjax.data import bands
from hcdjax.data.formats import labelled, netcdf
from hcdjax.data.formats.archives import Member
from hcdjax.data.masks import levels_of
from hcdjax.data.nodata import without_border
from hcdjax.data.products import stac
from hcdjax.data.products.bundle import Bundle
from hcdjax.data.products.files import File
from hcdjax.data.products.quality import CLEAR, Coding, candidates
from hcdjax.data.products.reader import stated_offset
from hcdjax.data.raster import Grid, Raster
from hcdjax.data.reading.images import ImageReader, Request
from hcdjax.data.reading.opening import Opener
from hcdjax.data.reading.sources import Source
from hcdjax.data.scene import Scene
from hcdjax.errors import InputError
from hcdjax.runs.record import RunRecord
from hcdjax.scaling import Scaling

WARNING = (
    "The model is of an earlier hcdjax, which read these images otherwise, as with their fills, quality layers or "
    "scale tags. They are read as it knew them. Train it again for today's reading."
)
PRODUCT_FILES = re.compile(
    r"""( (^|/)(([^/]*_)?T\d\d[A-Z]{3}(_[^/]*)?_|(?=MSK))(B\d\d|B8A|SCL|MSK_CLASSI|MSK_CLOUDS)(_B00|_\d\dm)?
        | HLS\.[LS]30\.[^/]*\.(B\d\d|B8A|Fmask)(\.subset)?
        | L[COETM]0\d_[^/]*_(B\d\d?(_VCID_\d)?|QA_PIXEL)
        | (S1[A-D]_([^/]*_)?RTC|OPERA_L2_RTC-S1_)[^/]*_([VH]{2}|ls_map|mask)
    )\.(jp2|tiff?|gml)$""",
    re.I | re.VERBOSE,
)
LATER_CODINGS = re.compile(r"(oa_)?s2cloudless\(|udm|subswath|.*\|cldprb$")  # The starts of their `names`.
LATER_ANCILLARY = re.compile(r"(^|_)(clear|snow|haze(_light|_heavy)?|confidence|udm1|s2cloudless|cldprb)(_\d+m)?$")


def as_the_run_knew(scene: Scene, record: RunRecord) -> Scene:
    """For a run that fitted its own model. The first release recorded no units."""
    early = _FirstReader if record.inputs["before"].unit is None else _SecondReader
    reader = {"0.1.0": early, "0.3.0": _ThirdReader}.get(record.versions.get("hcdjax", ""))
    return (reader and _read(scene, reader)) or scene


def as_the_model_knew(scene: Scene, scalings: tuple[Scaling, ...]) -> Scene:
    """For a model with these scalings. The first release's say nothing of their source, and the second's its unit."""
    version = int(scalings[0].source.get("reading", 2 if scalings[0].source else 1))
    for reader in (reader for reader in (_FirstReader, _SecondReader, _ThirdReader) if reader.version >= version):
        known = _read(scene, reader)
        if known and [known.before.bands, known.after.bands] == [each.input_bands for each in scalings]:
            return known
    return scene


def _read(scene: Scene, reader: type[ImageReader]) -> Scene | None:
    """None if that release could not read it."""
    if scene.reading == reader.version:
        return scene
    try:
        known = scene.reread(reader) if scene.reread else replace(scene, reading=reader.version)
    except InputError:
        return None
    if reader is _FirstReader:
        known = replace(known, before=replace(known.before, unit=""), after=replace(known.after, unit=""))
    if all(x.digest() == scene.rasters[role].digest() for role, x in known.rasters.items() if role != "truth"):
        return replace(known, after=known.after.warned(*scene.after.warnings * scene.is_one_image))
    return replace(known, before=known.before.warned(WARNING))


@dataclass(frozen=True)
class _ThirdOpener(Opener):
    def item(self, item: stac.Item) -> stac.Item:
        return item

    def labelled_layers(self, source: Any, name: str) -> list[Raster]:
        source = source.copy()
        for array in getattr(source, "data_vars", {"": source}).values():
            array.attrs.pop("_Unsigned", None)
        return super().labelled_layers(source, name)

    def coding(self, name: str, values: np.ndarray, in_image: bool) -> Coding | None:
        is_later = [each.names for each in candidates(name)] == [CLEAR]
        return super().coding(name if not is_later else "mask" if in_image else "", values, in_image)


class _ThirdReader(ImageReader):
    version = 3
    opener = _ThirdOpener

    def origins(self, image: Raster) -> list[float]:
        return []


@dataclass(frozen=True)
class _SecondOpener(_ThirdOpener):
    headers: Sequence[Member] = ()  # Only those that came with a whole product gave an offset.

    def in_memory(self, source: Source) -> Sequence[Raster | Bundle]:
        if labelled.is_labelled(source):
            source = source.drop_vars(["xc", "yc"], errors="ignore").copy()  # type: ignore[union-attr]
            for variable in (*source.coords.values(), *getattr(source, "data_vars", {}).values()):  # type: ignore[union-attr]
                variable.attrs.pop("grid_mapping_name", None)
        return super().in_memory(source)

    def products(self, members: Sequence[Member], name: str) -> list[Bundle]:
        known = [member for member in members if PRODUCT_FILES.search(member.path)]
        return Opener.products(replace(self, headers=members), known, name)

    def loose(self, files: list[File]) -> list[File]:
        return files

    def geocoded(self, member: Member, part: str | None) -> list[Raster]:
        return []

    def holds_codes(self, file: File) -> bool:
        return self.labels

    def described(self, layer: Raster, file: File) -> Raster:
        return super().described(layer, file) if PRODUCT_FILES.search(file.member.path) else layer

    def upright(self, layer: Raster, dataset: DatasetReader, member: Member) -> Raster:
        return layer

    def unpacked(self, layer: Raster, scales: Sequence[float], offsets: Sequence[float]) -> Raster:
        return layer

    def offset(self, file: File) -> float:
        return stated_offset(file, self.headers) or 0

    def coding(self, name: str, values: np.ndarray, in_image: bool) -> Coding | None:
        known = (each for each in candidates(name) if not LATER_CODINGS.match(each.names) and each.names != CLEAR)
        return next((each for each in known if each.fits(levels_of(values))), None)


class _SecondReader(_ThirdReader):
    version = 2
    opener = _SecondOpener

    def image(self, request: Request, tile: Bundle, within: Grid | None) -> Raster:
        former = [LATER_ANCILLARY.sub("", bands.plain(name)) for name in tile.names]
        ground = tuple(i for i, name in enumerate(former) if not bands.is_ancillary(name))
        later = any(bands.is_ancillary(tile.names[i]) for i in ground)
        return super().image(request, replace(tile, usual=ground) if later and not tile.usual else tile, within)

    def without_collar(self, image: Raster) -> Raster:
        return image


class _FirstOpener(_SecondOpener):
    def variable(self, dataset: DatasetReader, stored: Raster, name: str) -> Raster:
        return netcdf.read_variable(dataset, stored, name)


class _FirstReader(_SecondReader):
    version = 1
    opener = _FirstOpener

    def bundles(self, request: Request, tag: float | None, origins: Sequence[float] = ()) -> list[Bundle]:
        choice = request.bands or [1]  # It took a variable's dates for bands.
        return self.opener(request.role, self.nodata, download=self.download, choice=choice).bundles(request.source)

    def image(self, request: Request, tile: Bundle, within: Grid | None) -> Raster:
        if tile.product:
            return super().image(request, tile, within)
        return tile.whole().select([tile.index(band) + 1 for band in request.bands]) if request.bands else tile.whole()

    def cleaned(self, request: Request, image: Raster, other: Grid) -> Raster:
        return without_border(image) if self.nodata is None else image
