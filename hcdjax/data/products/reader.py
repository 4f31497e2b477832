"""Sorts a download's files into scenes, and opens each as its provider's description says."""

import logging
import os
import posixpath
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from pathlib import Path

from hcdjax.data import bands, dates
from hcdjax.data.formats import vectors
from hcdjax.data.formats.archives import Member
from hcdjax.data.products.bundle import Bundle, same_place
from hcdjax.data.products.catalogue import SENTINEL_2, Product, provider
from hcdjax.data.products.files import File, Role, day, finest, listed, stem
from hcdjax.data.products.quality import candidates
from hcdjax.data.raster import Raster
from hcdjax.errors import InputError

OpenFile = Callable[[Member, float | None], Raster]  # A file, and its fill if that is known.
HEADER = re.compile(r"MTD_MSIL(1C|2A)\.xml", re.I)
TILE_HEADER = re.compile(r"(MTD_TL|metadata)\.xml|tileInfo\.json", re.I)
logger = logging.getLogger(__name__)


class SeveralImagesError(InputError):
    """The files are not of one image. `first` are those of one, for advice on how to name it."""

    first: Sequence[File] = ()

    @classmethod
    def of(cls, message: str, first: Sequence[File]) -> "SeveralImagesError":
        error = cls(message)
        error.first = first
        return error


def open_products(files: Sequence[File], name: str, open_file: OpenFile, choice: Sequence[int | str]) -> list[Bundle]:
    """One bundle for each scene, if a provider is known. Several are of one product and day, as adjacent tiles are."""
    found = [(product, scene) for scene in _scenes(finest(files)) if (product := _provider(scene))]
    usable = [(product, scene) for product, scene in found if bool(product.bands) == (scene[0].role is Role.BAND)]
    usable = [(product, scene) for product, scene in usable if not product.refusal]
    if not usable and (refusal := next((product.refusal for product, _ in found if product.refusal), "")):
        raise InputError(f"{name} {refusal}")
    if not usable:
        return []
    scenes, kinds = [scene for _, scene in usable], [(product.title, scene[0].day) for product, scene in usable]
    if (moments := [scene[0].taken for scene in scenes]) and all(moments) and not dates.differing(moments):
        kinds = [(title, None) for title, _ in kinds]  # One pass may run across midnight.
    firsts = listed(scene[0].member for scene in scenes)
    if len(set(kinds)) > 1:
        first = [file for scene, kind in zip(scenes, kinds, strict=True) if kind == kinds[0] for file in scene]
        raise SeveralImagesError.of(f"{name} holds several products or dates, as in {firsts}.", first)
    bundles = [open_scene_files(product, scene, name, open_file, choice) for product, scene in usable]
    for (a, x), (b, y) in combinations(zip(scenes, bundles, strict=True), 2):
        if same_place(x.layers[0].grid, y.layers[0].grid) and not (a[0].day and _alike(a[0], b[0])):
            raise SeveralImagesError.of(f"{name} holds several images of one place, as in {firsts}.", scenes[0])
    placed = {file for scene in scenes for file in scene}
    if rest := [x.member for x in finest(files) if x not in placed and x.role not in (Role.PREVIEW, Role.BY_PRODUCT)]:
        warning = f"{name} also holds {listed(rest)}, which cannot be placed in its product and is not used."
        bundles[0] = replace(bundles[0], warnings=(warning,))
    return bundles


def _scenes(files: Sequence[File]) -> list[list[File]]:
    """The files of each, its bands first."""
    ground = [file for file in files if file.role is Role.BAND] or [x for x in files if x.role is Role.UNKNOWN]
    places: dict[str, list[File]] = {}
    for file in sorted(ground, key=lambda file: (file.place, file.member.suffix)):
        places.setdefault(file.place, []).append(file)
    scenes: list[list[File]] = []
    for own in places.values():  # Names may differ in more than their bands.
        fitting = (
            x for x in scenes if x[0].day == own[0].day and _near(x[0], own[0]) and not _layers(x) & _layers(own)
        )
        scene = next(fitting, None)
        scenes.append(own) if scene is None else scene.extend(own)
    # A few bands under another kind of name are the user's own.
    scenes = [x for x in scenes if not any(_layers(x) < _layers(y) and not _alike(x[0], y[0]) for y in scenes)]
    for file in (file for file in files if file.role in (Role.QUALITY, Role.BY_PRODUCT) and scenes):
        shared = [_shared(file, scene[0]) for scene in scenes]
        for scene in (scene for scene, length in zip(scenes, shared, strict=True) if length == max(shared)):
            if len({day(stem(each.member.path)) for each in (file, scene[0])} - {None}) < 2:
                scene.append(file)
    return scenes


def _layers(files: Sequence[File]) -> set[str]:
    return {file.layer for file in files}


def _shared(a: File, b: File) -> int:
    return len(os.path.commonprefix([a.place, b.place]))  # noqa: RUF071


def _near(a: File, b: File) -> bool:
    return a.folders == b.folders or a.scene == b.scene


def _alike(a: File, b: File) -> bool:
    """Whether the names differ only in their numbers and codes."""
    first, second = (re.sub(r"[a-z]*\d[a-z\d]*|(?<=_)[a-f]{4}$", "", file.scene) for file in (a, b))
    return first == second


def _provider(scene: Sequence[File]) -> Product | None:
    """By the files' names, or their nearest folders', or else by layers that no other has."""
    names = [posixpath.basename(file.member.path) for file in scene] + scene[0].folders[:-4:-1]
    product = provider(names) or (SENTINEL_2 if _layers(scene) & {"B8A", *SENTINEL_2.masks} else None)
    foreign = product and product.bands and bands.is_radar(product.bands) != bands.is_radar([scene[0].layer])
    return None if foreign else product  # As radar in a folder that is named after a tile of Sentinel-2.


def open_scene_files(
    product: Product, files: Sequence[File], name: str, open_file: OpenFile, choice: Sequence[int | str]
) -> Bundle:
    """A by-product is opened only if the user's `choice` of bands names it."""
    by_layer = {file.layer: file for file in sorted(files, key=lambda file: _shared(file, files[0]))}
    by_layer |= {file.layer: file for file in files[::-1] if file.role in (Role.BAND, Role.UNKNOWN)}

    def having(*roles: Role) -> list[File]:
        return [by_layer[layer] for layer in sorted(by_layer, key=bands.in_order) if by_layer[layer].role in roles]

    def opened(file: File, fill: float | None) -> Raster:
        if file.member.suffix == ".gml":
            clouds = replace(vectors.read_shapes([file.member], None, file.member.name), crs=None)
            return replace(clouds.burnt(layers[0].grid), names=(file.layer,))
        layer = as_described(open_file(file.member, fill), file, product)
        ancillary = file.role in (Role.BAND, Role.UNKNOWN) or all(map(bands.is_ancillary, layer.band_names))
        return layer if ancillary else replace(layer, names=(file.layer,) * layer.bands)

    layers = [opened(file, product.nodata) for file in having(Role.BAND, Role.UNKNOWN)]
    names = [each for layer in layers for each in layer.band_names]
    usual = [i for band in product.bands for i, each in enumerate(names) if bands.keys(band)[0] in bands.keys(each)]
    quality = [file for file in files if file.role is Role.QUALITY]
    masks = [by_layer[layer] for layer in product.masks if layer in by_layer][:1] or quality
    if spare := [file.layer for file in quality if file not in masks]:
        logger.info("%s: %s is its mask, in place of %s.", name, masks[0].layer, ", ".join(spare))
    others = [x for x in having(Role.BY_PRODUCT) if bands.plain(x.layer) in map(bands.plain, map(str, choice))]
    layers += [opened(file, None) for file in (*others, *masks)]
    expected_mask = next(iter(product.masks.values()), "")
    return Bundle(name, tuple(layers), product.title, tuple(usual), expected_mask, taken=files[0].taken)


def as_described(raster: Raster, file: File, product: Product | None = None) -> Raster:
    """One file, with its layer's name and its unit."""
    product = product or provider([posixpath.basename(file.member.path), *file.folders[:-4:-1]])
    if product and product.refusal and raster.grid.transform is None:
        raise InputError(f"{raster.name} {product.refusal}")
    if file.layer == "MSK_CLASSI" and raster.bands == 3:
        return replace(raster, names=("MSK_CLASSI_OPAQUE", "MSK_CLASSI_CIRRUS", "MSK_CLASSI_SNOW_ICE"))
    if file.layer == "UDM2" and raster.bands == 8:  # The others say why a pixel is not clear.
        return replace(raster.select([1]), names=("udm2 clear",))
    if raster.bands > 1 or file.role in (Role.UNKNOWN, Role.PREVIEW):
        return raster
    if file.role is not Role.BAND:
        own = raster.band_names[0]
        telling = bands.is_ancillary(own) and (candidates(own) or not candidates(file.layer))
        label = (product and product.masks.get(file.layer)) or (own if telling else file.layer)
        return replace(raster, names=(label,)) if telling or not bands.keys(own) or own == stem(raster.name) else raster
    if not product or not product.bands:
        return raster
    colours = dict(zip((bands.keys(each)[0] for each in product.colours), ("red", "green", "blue"), strict=False))
    colour = colours.get(next(iter(bands.keys(file.layer)), ""))
    unit = next((unit for mark, unit in product.units.items() if re.search(mark, stem(file.member.path), re.I)), "")
    return replace(raster, names=(f"{file.layer} ({colour})" if colour else file.layer,), unit=raster.unit or unit)


def offset_of(file: File, beside: Sequence[Member]) -> float:
    """What is to be added to a band of Sentinel-2, by its product's header, or else by its tile's baseline."""
    if file.role is not Role.BAND or not file.layer.startswith("B") or not bands.keys(file.layer):
        return 0
    near = [*beside, *_above(file.member)]
    if (stated := stated_offset(file, near)) is not None:
        return stated
    # Distributors that convert ESA's JPEG 2000 may have added the offset already.
    tile = _nearest(file, near, TILE_HEADER) if file.member.suffix == ".jp2" else None
    return -1000 if tile and re.search(rb"S2\w+_N0[4-9]\.?\d\d", _content(tile)) else 0


def stated_offset(file: File, beside: Sequence[Member]) -> float | None:
    if file.role is not Role.BAND or not (header := _nearest(file, beside, HEADER)):
        return None
    found = re.search(rb"_ADD_OFFSET band_id=[^>]*>\s*(-?\d+)", _content(header))
    return float(found[1]) if found else 0


def _above(member: Member) -> list[Member]:
    """The headers beside a file on disk, and in the folders of the product that holds it."""
    folders = Path(os.path.abspath(member.path)).parents
    inner = [re.fullmatch(r"R\d\dm|IMG_DATA|GRANULE", folder.name, re.I) for folder in folders[:4]]
    depth = max((i + 2 for i, found in enumerate(inner) if found), default=1)
    paths = (path for folder in folders[:depth] if os.path.isdir(folder) for path in folder.glob("[MmPpTt]*.*"))
    return [Member.of(path) for path in paths if HEADER.fullmatch(path.name) or TILE_HEADER.fullmatch(path.name)]


def _nearest(file: File, members: Sequence[Member], name: re.Pattern[str]) -> Member | None:
    """The innermost of that name in the file's folder or above it."""
    own = os.path.abspath(file.member.path)
    named = {os.path.dirname(os.path.abspath(x.path)): x for x in members if name.fullmatch(posixpath.basename(x.path))}
    return named.get(max((folder for folder in named if own.startswith(folder + os.sep)), key=len, default=""))


@lru_cache(4)
def _content(header: Member) -> bytes:
    return header.read()
