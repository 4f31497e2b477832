"""Opens a STAC item as a product: its assets are the files, and say what their names may not."""

import json
import os
import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

from hcdjax.data import bands
from hcdjax.data.formats import network
from hcdjax.data.formats.archives import Member
from hcdjax.data.products.bundle import Bundle
from hcdjax.data.products.catalogue import SENTINEL_2, Product, provider
from hcdjax.data.products.files import File, Role, day, listed, stem
from hcdjax.data.products.quality import candidates
from hcdjax.data.products.reader import open_scene_files
from hcdjax.data.raster import Raster
from hcdjax.errors import InputError

PREVIEWS = {"thumbnail", "overview", "visual"}
MASKS = {"cloud", "cloud-shadow", "data-mask"}
BUCKETS = {"s3": r"https://\1.s3.amazonaws.com/", "gs": r"https://storage.googleapis.com/\1/"}  # If they are public.


class Values(NamedTuple):
    """What an asset's numbers stand for. Without `scales` and `offsets`, its file's tags count."""

    fill: float | None
    scales: list[float] | None = None
    offsets: list[float] | None = None
    coded: bool = False  # Whether they are a quality layer's codes.


OpenAsset = Callable[[Member, Values], Raster]


def items_in(content: bytes) -> list[dict[str, Any]]:
    """One item, or those that a search has found. None for any other content."""
    try:
        found = json.loads(content)
        return [
            each
            for each in found.get("features", [found])
            if isinstance(each.get("assets"), dict) and each["type"] == "Feature"
        ]
    except (ValueError, AttributeError, LookupError, TypeError):
        return []


def open_items(
    items: list[dict[str, Any]], base: str, name: str, open_asset: OpenAsset, choice: Sequence[int | str]
) -> list[Bundle]:
    """One bundle each. `base` is the path or address that their assets are relative to."""
    if not items:
        raise InputError(f"{name} is no STAC item. Give one item, with its assets, or an image.")
    try:
        days = sorted({str(item.get("properties", {}).get("datetime"))[:10] for item in items})
        if len(days) > 1:
            raise InputError(f"{name} holds items of several dates: {', '.join(days[:8])}. Give those of one.")
        return [_open(item, base, name, open_asset, choice) for item in items]
    except (AttributeError, LookupError, TypeError) as error:
        raise InputError(f"{name} is not a well-formed STAC item ({error!r}). Fetch it again.") from None


def _open(item: Mapping[str, Any], base: str, name: str, open_asset: OpenAsset, choice: Sequence[int | str]) -> Bundle:
    assets = {
        _file(key, asset, item, member): asset
        for key, asset in item["assets"].items()
        if _is_raster(asset) and (member := _located(asset, base))
    }
    # Of a layer's copies, the finest GeoTIFF counts.
    files = sorted(assets, key=lambda file: (assets[file].get("gsd") or file.metres, file.member.suffix == ".jp2"))
    files = list({file.layer or file.member.path: file for file in files[::-1]}.values())
    ground = next(filter(None, ([x for x in files if x.role is role] for role in (Role.BAND, Role.UNKNOWN))), [])
    ground = ground or [file._replace(role=Role.UNKNOWN) for file in files if file.role is Role.PREVIEW][:1]
    if not ground or (len(ground) > 1 and ground[0].role is Role.UNKNOWN):
        held = listed(file.member for file in ground or files) or "no raster that can be fetched"
        raise InputError(f"{name} does not say which of its assets are the bands: it has {held}. Give those files.")
    product = provider([str(item.get("id")), *(posixpath.basename(file.member.path) for file in files)])
    product = product if product and not product.refusal else Product("STAC item", "")
    by_member = {file.member: (file, asset) for file, asset in assets.items()}

    def open_file(member: Member, fill: float | None) -> Raster:
        file, asset = by_member[member]
        layer = open_asset(member, _values(asset, item, fill, product, is_ground=file.role is not Role.QUALITY))
        names = _band_names(asset, item) if layer.bands > 1 else [_label(file, asset, item)]
        return replace(layer, names=tuple(names)) if len(names) == layer.bands and all(names) else layer

    others = [file for file in files if file.role in (Role.QUALITY, Role.BY_PRODUCT)]
    return open_scene_files(product, [*ground, *others], name, open_file, choice)


def _is_raster(asset: Mapping[str, Any]) -> bool:
    return bool(re.search(r"tiff|jp2|\.tif$", asset.get("type") or urlsplit(asset["href"]).path, re.I))


def _located(asset: Mapping[str, Any], base: str) -> Member | None:
    """An item on a server names no local file. One on disk may lie beside the files that were downloaded with it."""
    href = asset.get("alternate", {}).get("https", asset)["href"]
    for scheme, address in BUCKETS.items():
        href = re.sub(rf"^{scheme}://([^/]+)/", address, href)
    if network.is_remote(base) and not urlsplit(href).netloc:  # What signs the item's folder signs its files too.
        href = urljoin(base, href if "?" in href else f"{href}?{urlsplit(base).query}")
    if not network.is_remote(base):
        folder, own = Path(base).parent, posixpath.basename(urlsplit(href).path)
        if not network.is_remote(href):
            path = folder / href.removeprefix("file://")
            return Member.of(path if os.path.exists(path) else Path(unquote(str(path))))
        if day(own) and os.path.isfile(folder / own):
            return Member.of(folder / own)
    return Member.at(href) if urlsplit(href).scheme in ("http", "https") else None


def _file(key: str, asset: Mapping[str, Any], item: Mapping[str, Any], member: Member) -> File:
    """By the most telling of all its names: a band's number, or a quality layer's coding."""
    names, roles = _band_names(asset, item), set(asset.get("roles") or ())
    if roles & PREVIEWS:
        return File(member, Role.PREVIEW, key, "")
    spellings = [*names[: len(names) == 1], key, stem(member.path), asset.get("title") or ""]
    guesses = [File.of(member, each) for each in spellings]
    guesses = [x for x in guesses if x.role is not Role.UNKNOWN and (len(names) < 2 or x.role is not Role.BAND)]
    guesses.sort(key=lambda file: not (candidates(file.layer) or re.search(r"B\d", file.layer)))
    if guesses:
        return guesses[0]
    if roles & MASKS:
        return File(member, Role.QUALITY, f"{key} mask", "")
    spectral = len(names) == 1 and ("bands" not in asset or "eo:center_wavelength" in asset["bands"][0])
    return File(member, Role.BAND, names[0], "") if spectral else File(member, Role.UNKNOWN, "", "")


def _spectral(asset: Mapping[str, Any], item: Mapping[str, Any]) -> list[dict[str, Any]]:
    """STAC 1.1 calls them `bands`. Before 1.0, an asset had indices into the item's."""
    found = asset.get("eo:bands") or asset.get("bands") or []
    return [item["properties"]["eo:bands"][band] if isinstance(band, int) else band for band in found]


def _band_names(asset: Mapping[str, Any], item: Mapping[str, Any]) -> list[str]:
    """Each one's name, with its colour where that adds to it."""
    names = [(x.get("name"), x.get("common_name") or x.get("eo:common_name")) for x in _spectral(asset, item)]
    return [" ".join(dict.fromkeys(filter(None, each))) for each in names if any(each)]


def _label(file: File, asset: Mapping[str, Any], item: Mapping[str, Any]) -> str:
    colours = [
        key for name in _band_names(asset, item) for key in bands.keys(name) if key not in bands.keys(file.layer)
    ]
    return f"{file.layer} ({colours[0]})" if colours and file.role is Role.BAND else file.layer


def _values(
    asset: Mapping[str, Any], item: Mapping[str, Any], fill: float | None, product: Product, is_ground: bool
) -> Values:
    properties = item.get("properties", {})
    each = [{**asset, **band} for band in asset.get("raster:bands") or asset.get("bands") or [{}]]
    fill = fill if each[0].get("nodata") is None else float(each[0]["nodata"])
    scales, offsets = (
        [float(band.get(key, band.get(f"raster:{key}", default))) for band in each]
        for key, default in (("scale", 1), ("offset", 0))
    )
    if not is_ground:
        return Values(fill, coded=True)
    if properties.get("earthsearch:boa_offset_applied"):  # Its items still state the offset that their pixels lack.
        return Values(fill, scales, [0.0] * len(each))
    if set(scales) != {1} or any(offsets):
        return Values(fill, scales, offsets)
    shifted = product is SENTINEL_2 and str(properties.get("s2:processing_baseline", "")) >= "04.00"
    return Values(fill, [1.0], [-1000.0]) if shifted and "eo:bands" in asset else Values(fill)
