"""Opens a STAC item as a product: its assets are the files, and say what their names may not."""

import json
import math
import os
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

from hcdjax.data import bands, dates
from hcdjax.data.formats import network, remote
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
INHERITED = ("raster:scale", "raster:offset", "nodata")
SPECTRAL = {"common_name", "center_wavelength", "eo:common_name", "eo:center_wavelength"}
ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_S3_ENDPOINT")
MOST_PAGES = 20
Item = dict[str, Any]


class Values(NamedTuple):
    """What an asset's numbers stand for. Without `scales` and `offsets`, its file's tags count."""

    fill: float | None
    scales: list[float] | None = None
    offsets: list[float] | None = None
    coded: bool = False  # Whether they are a quality layer's codes.


OpenAsset = Callable[[Member, Values], Raster]


def as_document(source: Any) -> Item | None:
    """The JSON of an item or a collection of them that is in memory, as a dict or as pystac holds it."""
    if hasattr(source, "get_self_href") or hasattr(source, "extra_fields"):
        return dict(source.to_dict(transform_hrefs=False))
    return source if isinstance(source, dict) and source.keys() & {"assets", "features"} else None


def own_address(item: Item) -> str:
    return next((link["href"] for link in item.get("links", ()) if link.get("rel") == "self"), "item")


def items_in(content: bytes) -> list[Item]:
    """One item, or those that a search has found. None for any other content."""
    try:
        found = json.loads(content)
        listed = found if isinstance(found, list) else found.get("features", [found])
        return [each for each in listed if isinstance(each.get("assets"), dict) and each["type"] == "Feature"]
    except (ValueError, AttributeError, LookupError, TypeError, RecursionError):
        return []


def all_pages(content: bytes, base: str, name: str) -> tuple[list[Item], bool]:
    """The items, with those of a server's further pages, and whether they are all that its search has found."""
    if not (items := items_in(content)):
        if re.search(rb'"features"\s*:\s*\[\s*\]', content):
            raise InputError(f"{name} is a search that has found nothing. Widen its area or its dates.")
        raise InputError(f"{name} is no STAC item. Give one item, with its assets, or an image.")
    with _well_formed(name):
        for _ in range(MOST_PAGES):
            page = json.loads(content)
            page = page if isinstance(page, dict) and "features" in page else {}
            link = next((link for link in page.get("links") or () if link.get("rel") == "next"), None)
            matched = page.get("numberMatched") or page.get("context", {}).get("matched") or math.inf
            if not link or matched <= len(items):
                return items, True
            address = urljoin(base, link["href"])
            if not network.is_remote(base) or link.get("method", "GET") != "GET" or _host(address) != _host(base):
                break
            check_one_date(items, name)  # Before years of them are fetched.
            if not (more := items_in(content := remote.fetch_json(address))):
                return items, True
            items += more
    return items, False


def _host(address: str) -> str | None:
    return urlsplit(address).hostname


def completed(item: Item) -> Item:
    """With what its assets inherit, as since STAC 1.1, and without bands that are angles, slopes or times.

    Those are listed without a wavelength or a colour, beside true bands that have one.
    """
    with _well_formed(str(item.get("id"))):
        shared = {key: value for key, value in (item.get("properties") or {}).items() if key in INHERITED}
        assets = {key: {**shared, **asset} for key, asset in item["assets"].items()}
        for asset in assets.values():
            if (own := {key: x for key, x in asset.items() if key in SPECTRAL}) and "eo:bands" not in asset:
                asset["bands"] = [own | band for band in asset.get("bands") or [{}]]
        spectral = {key: [bool(x.keys() & SPECTRAL) for x in _spectral(asset, item)] for key, asset in assets.items()}
        for key, asset in assets.items() if any(map(any, spectral.values())) else ():
            if spectral[key] == [False] and not any(map(bands.keys, _band_names(asset, item))):
                asset.pop("eo:bands", None)
        return item | {"assets": assets}


def check_one_date(items: Sequence[Item], name: str) -> None:
    with _well_formed(name):
        if days := dates.differing(list(map(_taken, items))):
            raise InputError(f"{name} holds items of several dates: {days}. Give those of one.")


def _taken(item: Mapping[str, Any]) -> datetime | None:
    properties = item.get("properties") or {}
    return dates.instant(properties.get("datetime") or properties.get("start_datetime"))


def open_items(
    items: list[Item], base: str, name: str, open_asset: OpenAsset, choice: Sequence[int | str]
) -> list[Bundle]:
    """One bundle each. `base` is the path or address that their assets are relative to."""
    check_one_date(items, name)
    with _well_formed(name):
        return [_open(item, base, name, open_asset, choice) for item in items]


@contextmanager
def _well_formed(name: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, TypeError) as error:
        raise InputError(f"{name} is not a well-formed STAC item ({error!r}). Fetch it again.") from None


def _open(item: Mapping[str, Any], base: str, name: str, open_asset: OpenAsset, choice: Sequence[int | str]) -> Bundle:
    assets = {
        _file(key, asset, item, member): asset
        for key, asset in item["assets"].items()
        if _is_raster(asset) and (member := _located(asset, item, base))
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
    bundle = open_scene_files(product, [*ground, *others], name, open_file, choice)
    in_doubt = item.get("properties", {}).get("earthsearch:boa_offset_applied") is False
    return replace(bundle, taken=_taken(item), offset_in_doubt=in_doubt)


def _is_raster(asset: Mapping[str, Any]) -> bool:
    return bool(re.search(r"tiff|jp2|\.tif$", asset.get("type") or urlsplit(asset["href"]).path, re.I))


def _located(asset: Mapping[str, Any], item: Mapping[str, Any], base: str) -> Member | None:
    """An item on a server names no local file. One on disk may lie beside the files that were downloaded with it."""
    own, mirror = asset["href"], asset.get("alternate", {}).get("https", asset)["href"]
    if not network.is_remote(base):
        folder, file = Path(base).parent, posixpath.basename(urlsplit(mirror).path)
        paths = [] if network.is_remote(own) else [folder / x.removeprefix("file://") for x in (own, unquote(own))]
        if found := next(filter(os.path.isfile, [*paths, *[folder / file] * bool(day(file))]), None):
            return Member.of(found)
        if not network.is_remote(mirror):
            return Member.of(folder / unquote(mirror.removeprefix("file://")))
    href = _public_address(mirror, {**(item.get("properties") or {}), **asset})
    if network.is_remote(base) and not urlsplit(href).netloc:  # What signs the item's folder signs its files too.
        href = urljoin(base, href if "?" in href else f"{href}?{urlsplit(base).query}")
    return Member.at(href) if urlsplit(href).scheme in ("http", "https") else None


def _public_address(href: str, about: Mapping[str, Any]) -> str:
    """Of a file in a bucket: at the store that AWS's variables name, or else at the item's own, by its region."""
    if not (found := re.fullmatch(r"(s3|gs)://([^/]+)/(.*)", href)):
        return href
    scheme, bucket, key = found.groups()
    if scheme == "gs":
        return f"https://storage.googleapis.com/{bucket}/{key}"
    if endpoint := next(filter(None, map(os.environ.get, ENDPOINTS)), None):
        return f"{endpoint if '://' in endpoint else f'https://{endpoint}'}".rstrip("/") + f"/{bucket}/{key}"
    schemes = about.get("storage:schemes") or {}
    store: dict[str, Any] = next(
        (schemes[name] for name in about.get("storage:refs") or schemes if name in schemes), {}
    )
    region = store.get("region") or about.get("storage:region")
    if (platform := str(store.get("platform"))).startswith("http") and (region or "{region}" not in platform):
        root = platform.replace("{bucket}", bucket).replace("{region}", str(region)).rstrip("/")
        return f"{root}/{key}" if bucket in root else f"{root}/{bucket}/{key}"
    host = f"s3.{region}.amazonaws.com" if region else "s3.amazonaws.com"
    return f"https://{host}/{bucket}/{key}" if "." in bucket and region else f"https://{bucket}.{host}/{key}"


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
