"""Finds the files of a source, in a folder, an archive, a product or a STAC item, and bundles their layers."""

import glob
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hcdjax.data import bands, dates
from hcdjax.data.formats import archives, dimap, labelled, network
from hcdjax.data.formats.archives import Member
from hcdjax.data.grids import name_of
from hcdjax.data.products import stac
from hcdjax.data.products.bundle import Bundle, by_footprint, mosaic
from hcdjax.data.products.catalogue import TERRAIN_CORRECTION
from hcdjax.data.products.files import File
from hcdjax.data.products.reader import SeveralImagesError, open_products
from hcdjax.data.raster import Raster, check_size, from_array
from hcdjax.data.reading import folders
from hcdjax.data.reading.decoding import Decoder, explained_errors, sibling
from hcdjax.data.reading.sources import Place, Source, places
from hcdjax.errors import InputError

HEADERS = re.compile(r"MTD_MSIL\w+\.xml|manifest\.safe|(?P<scene>.+)_MTL\.(txt|xml|json)", re.I)


@dataclass(frozen=True)
class Opener(Decoder):
    """Finds what to decode. The public methods after `bundles` are more steps in which releases have differed."""

    def raster(self, source: Source) -> Raster:
        raster = mosaic([bundle.whole() for bundle in self.bundles(source)])
        check_size(raster.name, raster.grid.window)
        return raster

    def bundles(self, source: Source) -> list[Bundle]:
        """One for each tile."""
        if (named := places(source)) is None:
            found = self.in_memory(source)
        else:
            opener = replace(self, parts=[place.part for place in named if place.part])
            found = [each for place in named for each in opener._open(place)]
        groups = by_footprint([each for each in found if isinstance(each, Raster)])
        loose = [Bundle(name_of(group), tuple(group)) for group in groups]
        tiles = [each for each in found if isinstance(each, Bundle)] + loose
        if days := dates.differing([tile.taken for tile in tiles]):
            warning = f"The {self.role} image is joined from several dates: {days}. Give one, unless that is meant."
            tiles = [replace(tile, warnings=(*tile.warnings, warning)) for tile in tiles]
        return tiles

    def in_memory(self, source: Source) -> Sequence[Raster | Bundle]:
        name = f"The {self.role} array"
        if labelled.is_labelled(source):
            return self.labelled_layers(source, name)
        if (document := stac.as_document(source)) is not None:
            found = document.get("features")
            if not found:
                return self._items(json.dumps(document).encode(), stac.own_address(document), f"The {self.role} item")
            stac.check_one_date(found, f"The {self.role} image")
            return [tile for item in found for tile in self.in_memory(item)]  # Each has an address of its own.
        if isinstance(source, list | tuple) and source and all(map(_is_image, source)):
            return [layer for part in source for layer in self.in_memory(part)]
        return [from_array(np.asanyarray(source), name, nodata=self.nodata, origins=self.origins)]

    def products(self, members: Sequence[Member], name: str) -> list[Bundle]:
        files = [file for file in map(File.of, members) if folders.is_layer(file)]
        return open_products(files, name, self._product_file, self.choice)

    def item(self, item: stac.Item) -> stac.Item:
        return stac.completed(item)

    def loose(self, files: list[File]) -> list[File]:
        """Those of no known product that are opened."""
        return folders.without_copies(files)

    def _open(self, place: Place) -> Sequence[Raster | Bundle]:
        if place.is_address:
            return self._fetch(place)
        if place.is_pattern:
            paths = place.matches()
            members = [each for path in paths for each in self._members(path)]
            members = [each for each in members if each.suffix not in folders.SIDECARS[1:]]
            return self._among(members, place, chosen=not any(map(archives.is_container, paths)))
        place.check()
        path = place.path
        with explained_errors(place.name):
            if folders.is_zarr(path):
                return self._zarr(place)
            if place.date and (archives.is_container(path) or path.suffix.lower() in (".json", ".geojson")):
                raise InputError(f"{place.name}: only netCDF and Zarr take a date after @. Name the files of one date.")
            if header := HEADERS.fullmatch(path.name):
                beside = path.parent.glob(glob.escape(header["scene"]) + "*") if header["scene"] else [path.parent]
                return self._among([x for each in beside for x in archives.members(each)], place, chosen=False)
            if path.suffix.lower() in (".json", ".geojson"):
                return self._items(Member.of(path).read(), str(path), place.name)
            if path.suffix.lower() == ".data":
                path = sibling(path, ".dim") or path
            if os.path.isfile(grid := path / "hdr.adf"):  # An Esri Grid is a folder.
                path = grid
            if not archives.is_container(path) and not dimap.is_beam(Member.of(path)):
                return self._file(Member.of(path), place.part, place.date)
            members = self._members(path)
            opener, named = replace(self, beside=members), folders.matching(members, place)
            if place.part and len(named) == 1:
                return opener._file(named[0])
            return opener._among(named, place, chosen=bool(place.part))

    def _members(self, path: Path) -> list[Member]:
        data = sibling(path, ".data") if path.suffix.lower() == ".dim" else None
        return archives.members(path) + (archives.members(data) if data else [])

    def _fetch(self, place: Place) -> Sequence[Raster | Bundle]:
        if not self.download:
            raise network.forbidden(place.name)
        member = Member.at(place.text)
        if member.suffix not in (*folders.IMAGES, *folders.PICTURES) and (content := member.read()):
            return self._items(content, place.text, place.name)
        return self._file(member)

    def _items(self, content: bytes, base: str, name: str) -> list[Bundle]:
        def open_asset(member: Member, values: stac.Values) -> Raster:
            if not member.is_remote:
                Place(member.path).check()
            return self._product_file(member, *values)

        items, is_whole = stac.all_pages(content, base, name)
        tiles = stac.open_items(list(map(self.item, items)), base, name, open_asset, self.choice)
        warning = f"{name} is one page of a search, which may have found more items. Give all of them."
        return tiles if is_whole else [replace(tile, warnings=(*tile.warnings, warning)) for tile in tiles]

    def _among(self, members: Sequence[Member], place: Place, chosen: bool) -> Sequence[Raster | Bundle]:
        """The image among some files. Unless the user has `chosen` them, they must show that they belong together."""
        name, opener = place.name, replace(self, beside=self.beside or members)
        headers = [member for member in members if dimap.is_beam(member)]
        if len(headers) > 1:
            raise InputError(f"{name} holds several products: {', '.join(each.name for each in headers)}. Name one.")
        if len(grids := [x for x in members if x.path.lower().endswith("/hdr.adf")]) > 1:
            raise InputError(f"{name} holds several Esri Grids: {', '.join(x.name[:-8] for x in grids[:8])}. Name one.")
        if grids and not any(member.suffix in folders.IMAGES for member in members):
            return opener._file(grids[0])
        if headers:
            return [self._snap(headers[0], members, name)]
        try:
            if products := opener.products(members, name):
                return products
            files = self.loose(folders.images_among(members, name, chosen))
            if not self.labels:
                folders.check_one_date(files, name)
            layers = {file: opener._file(file.member) for file in files}
            if not chosen:
                folders.check_one_image(layers, name, self.labels)
            elif place.is_pattern and not self.labels:
                folders.check_one_place([layer for each in layers.values() for layer in each], name)
        except SeveralImagesError as error:
            items = [
                x for x in members if x.suffix == ".json" and os.path.isfile(x.address) and stac.items_in(x.read())
            ]
            if len(items) == 1 and not chosen:  # It says what the names do not.
                return self._items(items[0].read(), items[0].path, name)
            many = " If they are of many pairs, give --pairs." * (os.path.isdir(place.text) and not self.labels)
            raise InputError(f"{error}{many} {folders.advice(error.first, opener.beside, place)}") from None
        return [layer for each in layers.values() for layer in each]

    def _snap(self, header: Member, members: Sequence[Member], name: str) -> Bundle:
        layers = []
        for band in sorted(dimap.bands(header, members), key=lambda band: bands.in_order(band.name)):
            layer = self._product_file(band.member, band.nodata)
            layers.append(replace(layer, names=(band.name,), unit=band.unit, files=(*layer.files, header.file)))
        if not layers or not all(layer.grid.crs for layer in layers):
            raise InputError(f"{name} {TERRAIN_CORRECTION}")
        return Bundle(name, tuple(layers), "SNAP")


def _is_image(part: Any) -> bool:
    return getattr(part, "ndim", 0) >= 2 or stac.as_document(part) is not None
