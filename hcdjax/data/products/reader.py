"""Finds the products among some files, and opens them as their descriptions say."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from hcdjax.data import bands
from hcdjax.data.formats import vectors
from hcdjax.data.formats.archives import Member
from hcdjax.data.products.bundle import Bundle
from hcdjax.data.products.catalogue import PRODUCTS, Product
from hcdjax.data.raster import Raster
from hcdjax.errors import InputError

Opener = Callable[[Member, float | None], Raster]  # A file, and its fill if that is known.


def open_products(members: Sequence[Member], name: str, open_file: Opener) -> list[Bundle]:
    """One bundle for each scene. There are several only for one product of one day, such as adjacent tiles."""
    found = [(product, scenes) for product in PRODUCTS if (scenes := _scenes(product, members))]
    usable = [(product, scenes) for product, scenes in found if not product.refusal]
    if found and not usable:
        raise InputError(f"{name} {found[0][0].refusal}")
    ids = [scene for _, scenes in usable for scene in scenes]
    if len(usable) > 1 or len({day(scene) for scene in ids}) > 1:
        raise InputError(f"{name} holds several products: {', '.join(ids[:4])}{', …' * (len(ids) > 4)}. Name one.")
    return [_open(product, files, members, name, open_file) for product, scenes in usable for files in scenes.values()]


def as_described(raster: Raster, path: str) -> Raster:
    """One file of a product, with its band's name and unit."""
    for product in PRODUCTS:
        if (groups := product.match(path)) is None:
            continue
        if product.refusal and raster.grid.transform is None:
            raise InputError(f"{raster.name} {product.refusal}")
        if groups.get("band") == "MSK_CLASSI" and raster.bands == 3:
            return replace(raster, names=("MSK_CLASSI_OPAQUE", "MSK_CLASSI_CIRRUS", "MSK_CLASSI_SNOW_ICE"))
        if "band" in groups and raster.bands == 1:
            band = groups["band"]
            colours = dict(
                zip((bands.keys(each)[0] for each in product.colours), ("red", "green", "blue"), strict=False)
            )
            colour = colours.get(next(iter(bands.keys(band)), ""))
            label = product.masks.get(band) or (f"{band} ({colour})" if colour else band)
            return replace(raster, names=(label,), unit=raster.unit or product.units.get(groups.get("unit", ""), ""))
    return raster


def day(name: str) -> str | None:
    """The first date in a name, as a year with its month and day or with the day's number."""
    found = re.search(r"(?<!\d)(19|20)\d\d([01]\d[0-3]\d|-[01]\d-[0-3]\d|[0-3]\d\d(?=T))(?!\d)", name, re.I)
    return found[0] if found else None


def _scenes(product: Product, members: Sequence[Member]) -> dict[str, dict[str, Member]]:
    """Each scene's files by band, at the finest resolution that the band has."""
    matched = [(member, groups) for member in members if (groups := product.match(member.path)) is not None]
    if product.refusal:
        return {"": {}} if matched else {}
    scenes: dict[str, dict[str, Member]] = {}
    for member, groups in sorted(matched, key=lambda each: _metres(each[0])):
        if groups["scene"]:
            scenes.setdefault(groups["scene"], {}).setdefault(groups["band"], member)
    for files in scenes.values():
        for band in {groups["band"] for _, groups in matched if not groups["scene"]}:
            files.setdefault(band, _nearest([member for member, groups in matched if groups["band"] == band], files))
    return dict(sorted(scenes.items()))


def _metres(member: Member) -> int:
    found = re.search(r"_(\d\d)m\.\w+$", member.path, re.I)
    return int(found[1]) if found else 100


def _nearest(members: Sequence[Member], files: dict[str, Member]) -> Member:
    anchor = next(iter(files.values())).path
    return max(members, key=lambda member: len(os.path.commonpath([member.path, anchor])))


def _open(product: Product, files: dict[str, Member], beside: Sequence[Member], name: str, open_file: Opener) -> Bundle:
    offset = _offset(product, files, beside)
    layers = [
        open_file(files[band], product.nodata) for band in sorted(files.keys() - product.masks, key=bands.in_order)
    ]
    layers = [layer.mapped(lambda values: values + offset) if offset else layer for layer in layers]
    names = [each for layer in layers for each in layer.band_names]
    usual = [i for band in product.bands for i, each in enumerate(names) if bands.keys(band)[0] in bands.keys(each)]
    if mask := next((files[band] for band in product.masks if band in files), None):
        if mask.suffix != ".gml":
            layers.append(open_file(mask, None))
        elif layers:
            clouds = replace(vectors.read_shapes([mask], None, mask.name), crs=None).burnt(layers[0].grid)
            layers.append(replace(clouds, names=("MSK_CLOUDS",)))
    return Bundle(name, tuple(layers), product.title, tuple(usual), next(iter(product.masks.values())))


def _offset(product: Product, files: dict[str, Member], beside: Sequence[Member]) -> float:
    if not product.offset:
        return 0
    file, number = product.offset
    headers = [member for member in beside if re.search(f"{file}$", member.path, re.I)]
    found = headers and re.search(number.encode(), _nearest(headers, files).read())
    return float(found[1]) if found else 0
