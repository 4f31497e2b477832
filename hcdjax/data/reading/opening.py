"""Opens a source as bundles of layers, without reading more of it than its format demands."""

import glob
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader

from hcdjax.data import bands
from hcdjax.data.formats import archives, arrays, dimap, gdal, labelled, netcdf, network
from hcdjax.data.formats.archives import Member
from hcdjax.data.grids import name_of
from hcdjax.data.products.bundle import Bundle, by_footprint, mosaic
from hcdjax.data.products.catalogue import TERRAIN_CORRECTION
from hcdjax.data.products.reader import as_described, day, open_products
from hcdjax.data.raster import Raster, from_array
from hcdjax.data.reading.sources import Place, Source, places
from hcdjax.errors import InputError

IMAGES = (".tif", ".tiff", ".jp2", ".img", ".dat", ".bsq", ".bil", ".bip", ".nc", ".vrt")
PICTURES = (".png", ".jpg", ".jpeg", ".bmp")  # Beside images, these are their previews.
SIDECARS = (".xml", ".ovr", ".msk", ".hdr", ".prj", ".tfw", ".pgw", ".jgw", ".wld", ".txt", ".json", ".md")
HEADERS = re.compile(r"MTD_MSIL\w+\.xml|manifest\.safe|(?P<scene>.+)_MTL\.(txt|xml|json)", re.I)
EARTH_ENGINE_TILE = re.compile(r"-?\d{10}-\d{10}$")


@dataclass(frozen=True)
class Opener:
    """Attributes:
    role: Names an array in messages.
    nodata: Replaces the files' tags; NaN turns them off.
    labels: A colour palette's indices are read, not its colours.
    download: Whether the network may be used.
    dates: Whether a variable may hold several dates, since the user chooses among its bands.
    """

    role: str = "image"
    nodata: float | None = None
    labels: bool = False
    download: bool = True
    dates: bool = False

    def raster(self, source: Source) -> Raster:
        return mosaic([bundle.whole() for bundle in self.bundles(source)])

    def bundles(self, source: Source) -> list[Bundle]:
        """One for each tile."""
        named = places(source)
        found = self._in_memory(source) if named is None else [each for place in named for each in self._open(place)]
        groups = by_footprint([each for each in found if isinstance(each, Raster)])
        loose = [Bundle(name_of(group), tuple(group)) for group in groups]
        return [each for each in found if isinstance(each, Bundle)] + loose

    def variable(self, dataset: DatasetReader, stored: Raster, name: str) -> Raster:
        """What the stored values of a netCDF variable stand for."""
        if (count := netcdf.dates(dataset)) > 1 and not self.dates:
            raise InputError(f"{stored.name} holds {count} dates. Choose one, as by --{self.role}_bands=1.")
        return netcdf.unpacked(dataset, netcdf.read_variable(dataset, stored, name))

    def _in_memory(self, source: Source) -> Sequence[Raster]:
        name = f"The {self.role} array"
        if labelled.is_labelled(source):
            return labelled.read_labelled(source, name, self.nodata)
        if isinstance(source, list | tuple) and source and all(getattr(part, "ndim", 0) >= 2 for part in source):
            return [layer for part in source for layer in self._in_memory(part)]
        return [from_array(np.asanyarray(source), name, nodata=self.nodata)]

    def _open(self, place: Place) -> Sequence[Raster | Bundle]:
        if place.is_address:
            return self._fetch(place)
        if place.is_pattern:
            paths = place.matches()
            members = [each for path in paths for each in self._members(path) if each.suffix not in SIDECARS[1:]]
            return self._among(members, place.name, chosen=not any(map(archives.is_container, paths)))
        place.check()
        path = place.path
        with _explained(place.name):
            if header := HEADERS.fullmatch(path.name):
                beside = path.parent.glob(glob.escape(header["scene"]) + "*") if header["scene"] else [path.parent]
                return self._among([x for each in beside for x in archives.members(each)], place.name, chosen=False)
            if path.suffix.lower() == ".data":
                path = _sibling(path, ".dim") or path
            if not archives.is_container(path) and not dimap.is_beam(Member.of(path)):
                return self._file(Member.of(path), place.part)
            members = self._members(path)
            if place.part:
                members = [each for each in members if fnmatch(each.path.lower(), f"*/{place.part.lower()}")]
                if len(members) == 1:
                    return self._file(members[0])
            return self._among(members, place.name, chosen=bool(place.part))

    def _members(self, path: Path) -> list[Member]:
        data = _sibling(path, ".data") if path.suffix.lower() == ".dim" else None
        return archives.members(path) + (archives.members(data) if data else [])

    def _fetch(self, place: Place) -> list[Raster]:
        if not self.download:
            raise network.forbidden(place.name)
        try:
            dataset = gdal.open_dataset(f"/vsicurl/{place.text}", online=True)
            return [self._named(gdal.read_gdal(dataset, place.name, self.nodata, self.labels, True), place.name)]
        except InputError:
            raise
        except Exception as error:  # GDAL's errors have no public class.
            cause = str(error).replace(f"/vsicurl/{place.text}", "it").splitlines()[0][:160]
            raise InputError(
                f"{place.name} cannot be read ({cause}). Check the address. If the server needs a login or serves no "
                "ranges, download the file."
            ) from None

    def _among(self, members: Sequence[Member], name: str, chosen: bool) -> Sequence[Raster | Bundle]:
        """The image among some files. Unless the user has `chosen` them, they must show that they belong together."""
        headers = [member for member in members if dimap.is_beam(member)]
        if len(headers) > 1:
            raise InputError(f"{name} holds several products: {', '.join(each.name for each in headers)}. Name one.")
        if headers:
            return [self._snap(headers[0], members, name)]
        if products := open_products(members, name, self._product_file):
            return products
        files = [member for member in members if member.suffix in IMAGES]
        files = files or [member for member in members if member.suffix in PICTURES]
        files = files or [member for member in members if chosen and member.suffix not in SIDECARS]
        if not files:
            raise InputError(f"{name} is a folder or archive without an image or a known product. Name an image file.")
        files.sort(key=lambda member: bands.in_order(_stem(member.path)))
        layers = [layer for member in files for layer in self._file(member)]
        shown = ", ".join(posixpath.basename(member.name) for member in files[:6]) + ", …" * (len(files) > 6)
        if not self.labels and len({day(_stem(member.path)) for member in files} - {None}) > 1:
            raise InputError(f"{name} holds several dates: {shown}. Name one, or list the files with commas.")
        if not chosen and not _are_one_image(by_footprint(layers)):
            raise InputError(
                f"{name} holds several images: {shown}. Name one, or its bands or tiles by a pattern, as in "
                f"{name}:{posixpath.basename(files[0].name)} or {name}:*{files[0].suffix}."
            )
        return layers

    def _snap(self, header: Member, members: Sequence[Member], name: str) -> Bundle:
        layers = []
        for band in sorted(dimap.bands(header, members), key=lambda band: bands.in_order(band.name)):
            layer = self._product_file(band.member, band.nodata)
            layers.append(replace(layer, names=(band.name,), unit=band.unit, files=(*layer.files, header.file)))
        if not layers or not all(layer.grid.crs for layer in layers):
            raise InputError(f"{name} {TERRAIN_CORRECTION}")
        return Bundle(name, tuple(layers), "SNAP")

    def _product_file(self, member: Member, fill: float | None) -> Raster:
        """The provider's fill counts beside any tag, unless the user wants none."""
        none = self.nodata is not None and np.isnan(self.nodata)
        layer = replace(self, nodata=self.nodata if none else None)._file(member)[0]
        return layer if none or fill is None else layer.mapped(lambda x: np.where(x == np.float32(fill), np.nan, x))

    def _file(self, member: Member, part: str | None = None) -> list[Raster]:
        name, path = member.name if part is None else Place(member.path, part).name, Path(member.path)
        with _explained(name):
            match member.suffix:
                case ".mat":
                    layer = from_array(arrays.read_mat(path, part), name, (path,), self.nodata)
                    return [replace(layer, names=(part,)) if part and layer.bands == 1 else layer]
                case ".npy":
                    layer = from_array(arrays.read_npy(path), name, (path,), self.nodata)
                    return [_part(self._named(layer, member.path), part)]
                case ".hdr":
                    member = Member.of(_envi_data_file(path))
            dataset = gdal.open_dataset(member.address, self.download)
            if dataset.driver == "netCDF" or not dataset.count:
                return self._variables(dataset, member, part)
            layer = self._stack(dataset, member, name) or self._gdal(dataset, member, name)
            return [_part(self._named(layer, member.path), part)]

    def _gdal(self, dataset: DatasetReader, member: Member, name: str) -> Raster:
        layer = gdal.read_gdal(dataset, name, self.nodata, self.labels, self.download)
        return replace(layer, files=layer.files or (member.file,))

    def _stack(self, dataset: DatasetReader, member: Member, name: str) -> Raster | None:
        paged = dataset.subdatasets or "ImageJ=" in dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
        if dataset.driver != "GTiff" or not paged:
            return None
        with member.open() as file:
            found = arrays.read_tiff_stack(file, name, dataset.height * dataset.width * dataset.count)
        if found is None:
            return None
        layer = from_array(
            found[0], name, (member.file,), dataset.nodata if self.nodata is None else self.nodata, found[1]
        )
        return replace(layer, grid=gdal.grid_of(dataset)) if layer.shape[:2] == dataset.shape else layer

    def _variables(self, container: DatasetReader, member: Member, part: str | None) -> list[Raster]:
        offered = netcdf.variables(container)
        layers = []
        for variable in netcdf.chosen(list(offered), part, member.name):
            dataset, name = gdal.open_dataset(offered[variable], self.download), Place(member.path, variable).name
            layers.append(self.variable(dataset, self._gdal(dataset, member, name), variable))
        if not layers or not (_are_bands(layers) or (self.dates and all(layer.bands == 1 for layer in layers))):
            raise InputError(
                f"{member.name} holds {', '.join(offered) or 'no image'}. "
                f"Name one or more, as in {member.name}:{next(iter(offered), 'name')}."
            )
        return layers

    def _named(self, layer: Raster, path: str) -> Raster:
        """A file of one band is named after the file, unless it has a telling name of its own."""
        stem = _stem(path)
        telling = bands.is_known(layer.band_names[0])
        if (layer.bands == 1 and not telling) or (layer.bands == 3 and re.search(r"(?<![a-z])TCI(_\d+m)?$", stem)):
            layer = replace(layer, names=(stem,) * layer.bands)
        return as_described(layer, path)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each decoder fails on a bad file in ways of its own.
        raise gdal.damaged(name, error) from error


def _part(layer: Raster, part: str | None) -> Raster:
    """One band of a file. For a file of one band, `part` says what that is."""
    if part is None:
        return layer
    return replace(layer, names=(part,)) if layer.bands == 1 else Bundle(layer.name, (layer,)).band(part)


def _are_bands(layers: Sequence[Raster]) -> bool:
    """Whether the names show them to be different bands of one image, beside any quality layers."""
    ground = [layer for layer in layers if not all(map(bands.is_ancillary, layer.band_names))]
    names = [bands.plain(name) for layer in ground for name in layer.band_names]
    keys = [tuple(bands.keys(name) or re.findall(r"band_?(\d+)$", name)) for name in names]
    return len(ground) <= 1 or (all(keys) and len(set(keys)) == len(ground) == len(keys))


def _are_one_image(tiles: Sequence[Sequence[Raster]]) -> bool:
    """Whether each tile is bands, and the tiles' files differ only in their numbers."""
    patterns = {frozenset(re.sub(r"\d+", "", _stem(layer.name)) for layer in tile) for tile in tiles}
    return len(patterns) == 1 and all(map(_are_bands, tiles))


def _stem(path: str) -> str:
    return EARTH_ENGINE_TILE.sub("", posixpath.splitext(posixpath.basename(path))[0])


def _sibling(path: Path, suffix: str) -> Path | None:
    """What has the same stem and that suffix, in any letter case."""
    beside = sorted(path.parent.glob(glob.escape(path.stem) + "*"))
    return next((each for each in beside if each.name.lower() == path.stem.lower() + suffix), None)


def _envi_data_file(header: Path) -> Path:
    for suffix in ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi"):
        if (path := _sibling(header, suffix)) and path.is_file():
            return path
    raise InputError(f"{header} is an ENVI header, but its data file is not beside it. Name the data file.")
