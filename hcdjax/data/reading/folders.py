"""Which of the files in a folder or archive are one image, where no provider says so, and how a user can name it."""

import glob
import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from scipy import ndimage

from hcdjax.data import bands
from hcdjax.data.formats import archives
from hcdjax.data.formats.archives import Member
from hcdjax.data.products.bundle import by_footprint
from hcdjax.data.products.files import File, Role, day, finest, listed, stem
from hcdjax.data.products.reader import SeveralImagesError
from hcdjax.data.raster import Raster
from hcdjax.data.reading.sources import Place
from hcdjax.errors import InputError

IMAGES = (".tif", ".tiff", ".jp2", ".img", ".dat", ".bsq", ".bil", ".bip", ".nc", ".vrt")
PICTURES = (".png", ".jpg", ".jpeg", ".bmp")  # Beside images, these are their previews.
SIDECARS = (".xml", ".ovr", ".msk", ".hdr", ".prj", ".tfw", ".pgw", ".jgw", ".wld", ".txt", ".json", ".md")
CUBES = (".nc", ".nc4", ".cdf", ".netcdf")
MOST_COMPARED = 12


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in (".zgroup", ".zarray", "zarr.json"))


def is_layer(file: File) -> bool:
    """Whether a product may have it as one. Clouds may come as polygons."""
    return file.member.suffix in IMAGES or (file.member.suffix == ".gml" and file.role is Role.QUALITY)


def matching(members: Sequence[Member], place: Place) -> list[Member]:
    """Those that the part after the colon names, in any folder within."""
    if not place.part:
        return list(members)
    found = [each for each in members if is_named(each, place)]
    if not found:
        raise InputError(f"{place._replace(part=None).name} has no file that matches {place.part}. Check the name.")
    return found


def is_named(member: Member, place: Place) -> bool:
    return fnmatch(f"/{_within(member, place)}".lower(), f"*/{place.part}".lower())


def _within(member: Member, place: Place) -> str:
    return member.path.removeprefix(f"{place.path.as_posix()}/")


def images_among(members: Sequence[Member], name: str, chosen: bool) -> list[File]:
    """In the order of their bands."""
    found = [member for member in members if member.suffix in IMAGES]
    found = found or [member for member in members if member.suffix == ".h5" and "NISAR" in member.path.upper()]
    found = found or [member for member in members if member.suffix in PICTURES]
    found = found or [member for member in members if chosen and member.suffix not in SIDECARS]
    if not found:
        raise InputError(f"{name} is a folder or archive without an image or a known product. Name an image file.")
    return [File.of(member) for member in sorted(found, key=lambda member: bands.in_order(stem(member.path)))]


def without_copies(files: list[File]) -> list[File]:
    """Without previews, coarser copies and the masks of single bands, if an image remains. RGB may go with NIR."""
    rgb = sum(file.role is Role.BAND for file in files) < 3
    kept = [file for file in finest(files) if file.role is not Role.PREVIEW or (rgb and file.layer == "RGB")]
    kept = [file for file in kept if not (file.role is Role.BY_PRODUCT and bands.keys(file.layer))]
    return kept if any(file.role not in (Role.QUALITY, Role.BY_PRODUCT) for file in kept) else files


def check_one_date(files: Sequence[File], name: str) -> None:
    days = {file: day(stem(file.member.path)) for file in files}
    if len(known := sorted(set(filter(None, days.values())))) > 1:
        shown = ", ".join(known[:8]) + ", …" * (len(known) > 8)
        raise SeveralImagesError.of(f"{name} holds several dates: {shown}.", [x for x in files if days[x] == known[0]])


def check_one_image(layers: Mapping[File, Sequence[Raster]], name: str, labels: bool) -> None:
    """The files must be bands, by their names or their metadata, or tiles whose names differ only in numbers."""
    every = [layer for each in layers.values() for layer in each]
    if not labels and all(file.role is Role.QUALITY and _is_ancillary(layers[file]) for file in layers):
        raise InputError(f"{name} holds no spectral or backscatter band. Download the product's bands too.")
    if _are_one_image(every):
        return
    known = [
        file for file, own in layers.items() if _is_ancillary(own) or (own[0].bands == 1 and _key(own[0].band_names[0]))
    ]
    if not all(_is_ancillary(layers[x]) for x in known) and _are_one_image([y for x in known for y in layers[x]]):
        rest = listed(file.member for file in layers if file not in known)
        raise SeveralImagesError.of(f"{name} holds bands, and files that cannot be placed among them: {rest}.", known)
    ground = [file for file, own in layers.items() if not _is_ancillary(own)] or list(layers)
    first = [file for file in ground if file.place == ground[0].place]
    first += [x for x in layers if x not in ground and ground[0].place.startswith(x.place)]
    raise SeveralImagesError.of(f"{name} holds several images: {listed(file.member for file in ground)}.", first)


def check_one_place(layers: Sequence[Raster], name: str) -> None:
    """Without names of bands, and with no georeferencing or a copied one, only edges can show a common place."""
    ground = [layer for layer in layers if not _is_ancillary([layer])]
    if are_bands(ground):
        return
    is_grey = any(layer.bands == 1 for layer in ground)
    is_placed = any(x.grid.transform for x in ground) and (is_grey or len({x.grid for x in ground}) > 1)
    if is_placed or (is_grey and len(ground) <= 3 and ground[0].grid.window.pixels < 128**2):  # Too little to judge by.
        return
    edges = [x for layer in ground[:MOST_COMPARED] if (x := _edges(layer)).any()]
    if len(edges) > 1 and not (len({x.shape for x in edges}) == 1 and _agree(edges)):
        raise InputError(
            f"{name} matches {len(ground)} images that seem to show different places. To map each pair, give "
            '--pairs=FOLDER or --pairs="BEFORE,AFTER". If they are bands of one image, list them with commas.'
        )


def _edges(layer: Raster) -> np.ndarray:
    """Their strength, less its local mean, so that towns in the same corner of two places do not agree."""
    values = layer.overview(2**18)
    steps = np.abs(np.diff(values, axis=0)[:, 1:]) + np.abs(np.diff(values, axis=1)[1:])
    strength = np.sqrt(np.nan_to_num(steps).mean(axis=-1))
    return ndimage.gaussian_filter(strength, 1) - ndimage.gaussian_filter(strength, 6)


def _agree(edges: Sequence[np.ndarray]) -> bool:
    """At 256², different places correlate by about 0.02, radar and optical by 0.1, and bands by 0.3 or more."""
    rows = np.stack([x.ravel() / np.linalg.norm(x) for x in edges])
    return (rows @ rows.T - np.eye(len(rows))).max(axis=1).mean() > 0.04 + 8 / rows.shape[1] ** 0.5


def advice(wanted: Sequence[File], members: Sequence[Member], place: Place) -> str:
    """How to name just these files: by a pattern if one takes no other image, or else by a short list."""
    whole, paths = place._replace(part=None), [_within(file.member, place) for file in wanted]
    if place.is_pattern or not archives.is_container(place.path):
        return "Name the files of one."
    start = os.path.commonprefix(paths)  # noqa: RUF071
    needed = {file.member for file in wanted}
    spare = {x.member for x in map(File.of, members) if not is_layer(x) or x.role in (Role.PREVIEW, Role.BY_PRODUCT)}
    spare |= set(members) - {file.member for file in finest(map(File.of, members))}
    patterns = [f"{glob.escape(start)}*"] * bool(start) + [f"*{wanted[0].day}*"] * bool(wanted[0].day)
    for pattern in [glob.escape(start)] if len(paths) == 1 else patterns:
        taken = {x for x in members if is_named(x, place._replace(part=pattern))}
        if needed <= taken <= needed | spare and not re.search("[,:]", pattern):
            return f"Name one image, as in {whole.name}:{pattern}"
    names = [posixpath.basename(member.path) for member in members]
    plain = all(names.count(posixpath.basename(path)) == 1 and not re.search(r"[,:\[*?]", path) for path in paths)
    if plain and len(",".join(paths)) < 400 and not any(os.path.exists(path) for path in paths[1:]):
        return f"Name the files of one image, as in {whole.name}:{','.join(paths)}"
    return "Put the files of one image in a folder of their own."


def are_bands(layers: Sequence[Raster]) -> bool:
    """Whether the names show them to be different bands of one image, beside any quality layers."""
    ground = [layer for layer in layers if not _is_ancillary([layer])]
    keys = [_key(name) for layer in ground for name in layer.band_names]
    return len(ground) <= 1 or (all(keys) and len(set(keys)) == len(ground) == len(keys))


def _key(name: str) -> tuple[str, ...]:
    return tuple(bands.keys(name) or re.findall(r"band_?(\d+)$", bands.plain(name)))


def _is_ancillary(layers: Sequence[Raster]) -> bool:
    return all(bands.is_ancillary(name) for layer in layers for name in layer.band_names)


def _are_one_image(layers: Sequence[Raster]) -> bool:
    tiles = by_footprint(layers)
    patterns = {frozenset(re.sub(r"\d+", "", stem(layer.name)) for layer in tile) for tile in tiles}
    return len(patterns) == 1 and all(map(are_bands, tiles))
