"""Decodes one file into layers: its format, its fills, its scale and offset, and its bands' names."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.errors import RasterioIOError
from rasterio.io import DatasetReader

from hcdjax.data import bands
from hcdjax.data.formats import arrays, cubes, gdal, labelled, netcdf, network, nisar
from hcdjax.data.formats.archives import Member
from hcdjax.data.nodata import without_value
from hcdjax.data.products import quality, stac
from hcdjax.data.products.bundle import Bundle
from hcdjax.data.products.files import File, Role, stem
from hcdjax.data.products.reader import as_described, offset_of
from hcdjax.data.raster import Raster, from_array
from hcdjax.data.reading import folders
from hcdjax.data.reading.sources import Place
from hcdjax.errors import InputError

# For each of EXIF's orientations: whether the picture is transposed, and then along which axes it is flipped.
TURNS = {2: (0, [1]), 3: (0, [0, 1]), 4: (0, [0]), 5: (1, []), 6: (1, [1]), 7: (1, [0, 1]), 8: (1, [0])}


@dataclass(frozen=True)
class Decoder:
    """The public methods are the steps in which releases have differed.

    Attributes:
        role: Names an array in messages.
        nodata: Replaces the files' tags; NaN turns them off.
        labels: A colour palette's indices are read, not its colours, and no scale applies.
        download: Whether the network may be used.
        choice: The bands that the user chooses, which may be by-products, or a variable's dates by number.
        stored_fill: The user's value for no data, which is sought before a scale changes it.
        origins: Values near one of these count from it, so that float32 keeps their differences.
        parts: All that the source names after a colon.
        beside: The other files of the folder or archive.
    """

    role: str = "image"
    nodata: float | None = None
    labels: bool = False
    download: bool = True
    choice: Sequence[int | str] = ()
    stored_fill: float | None = None
    origins: Sequence[float] = ()
    parts: Sequence[str] = ()
    beside: Sequence[Member] = ()

    def geocoded(self, member: Member, part: str | None) -> list[Raster]:
        on_disk = member.suffix in (".h5", ".hdf5") and os.path.isfile(member.address)
        return nisar.read_nisar(Path(member.path), member.name, part, self.nodata) if on_disk else []

    def labelled_layers(self, source: Any, name: str) -> list[Raster]:
        return labelled.read_labelled(source, name, self.nodata, self.unpacked, self.origins)

    def holds_codes(self, file: File) -> bool:
        return self.labels or file.role is Role.QUALITY

    def described(self, layer: Raster, file: File) -> Raster:
        return as_described(layer, file)

    def upright(self, layer: Raster, dataset: DatasetReader, member: Member) -> Raster:
        """As viewers show a picture. Georeferencing is of the pixels as they are stored."""
        if layer.grid.transform or layer.grid.control_points or layer.grid.rpcs:
            return layer
        transposed, axes = TURNS.get(gdal.orientation(dataset, member), (0, []))
        layer = layer.transposed() if transposed else layer
        for axis in axes:
            layer = layer.flipped(axis)
        return layer

    def unpacked(self, layer: Raster, scales: Sequence[float], offsets: Sequence[float]) -> Raster:
        """A quality layer keeps its codes, also where one tag is for all bands."""
        coded = [self.labels or (bands.is_ancillary(name) and bands.is_quality(name)) for name in layer.band_names]
        gains, shifts = np.where(coded, 1, scales), np.where(coded, 0, offsets)
        if not np.isfinite(gains + shifts).all() or not gains.all() or ((gains == 1).all() and not shifts.any()):
            return layer
        return _filled(layer, self.stored_fill).unpacked(gains.tolist(), shifts.tolist(), self.origins)

    def offset(self, file: File) -> float:
        return 0 if self.labels or file.member.is_remote else offset_of(file, self.beside)

    def variable(self, dataset: DatasetReader, stored: Raster, name: str) -> Raster:
        """What the stored values of a netCDF variable stand for."""
        return netcdf.unpacked(dataset, netcdf.read_variable(dataset, stored, name))

    def coding(self, name: str, values: np.ndarray, in_image: bool) -> quality.Coding | None:
        return quality.coding_of(name, values, in_image)

    def _product_file(self, member: Member, *values: Any) -> Raster:
        """The provider's fill counts beside any tag, unless the user wants none."""
        stated = stac.Values(*values)
        opener = self if self._keeps_fills else replace(self, nodata=None)
        return opener._file(member, stated=stated._replace(fill=None) if self._keeps_fills else stated)[0]

    @property
    def _keeps_fills(self) -> bool:
        return self.nodata is not None and bool(np.isnan(self.nodata))

    def _file(
        self, member: Member, part: str | None = None, date: str | None = None, stated: stac.Values | None = None
    ) -> list[Raster]:
        name, path = member.name if part is None else Place(member.path, part).name, Path(member.path)
        if member.is_remote and not self.download:
            raise network.forbidden(name)
        with explained_errors(name, member.is_remote):
            if date and member.suffix not in folders.CUBES:
                raise cubes.undated(name, date)
            match "" if member.is_remote else member.suffix:
                case ".mat":
                    layer = from_array(arrays.read_mat(path, part), name, (path,), self.nodata, origins=self.origins)
                    return [replace(layer, names=(part,)) if part and layer.bands == 1 else layer]
                case ".npy":
                    layer = from_array(arrays.read_npy(path), name, (path,), self.nodata, origins=self.origins)
                    return [_part(self._named(layer, File.of(member)), part)]
                case ".hdr":
                    member = Member.of(_envi_data_file(path))
            if layers := self.geocoded(member, part):
                return layers
            try:
                dataset = gdal.open_dataset(member.address, self.download)
            except RasterioIOError as error:
                raise (not member.is_remote and gdal.foreign_format(member)) or error from None
            if not member.is_remote and (dataset.driver == "netCDF" or not dataset.count):
                return self._variables(dataset, member, part, date)
            return [_part(self._image(dataset, File.of(member), name, stated or stac.Values(None)), part)]

    def _image(self, dataset: DatasetReader, file: File, name: str, stated: stac.Values) -> Raster:
        """What a product has `stated` of its values outranks the file's tags, and those outrank a header's offset."""
        opener = replace(self, labels=self.holds_codes(file) or stated.coded)
        layer = self._stack(dataset, file.member, name) or opener._gdal(dataset, file.member, name)
        scales, offsets = gdal.packing(dataset, layer)
        tagged, fill = any(offsets) or set(scales) != {1}, stated.fill
        if stated.scales and stated.offsets:
            scales, offsets = stated.scales, stated.offsets
        elif not tagged and dataset.dtypes[0] == "uint16" and (offset := self.offset(file)):
            layer = _filled(layer, None if self._keeps_fills else 0)
            layer, fill = _filled(_filled(layer, fill), self.stored_fill).unpacked([1], [offset]), None
        named = self._named(self.upright(_filled(layer, fill), dataset, file.member), file)
        return self.unpacked(named, scales, offsets) if named.bands == layer.bands and not stated.coded else named

    def _gdal(self, dataset: DatasetReader, member: Member, name: str) -> Raster:
        layer = gdal.read_gdal(dataset, name, self.nodata, self.labels, self.download, origins=self.origins)
        return layer if layer.files or not os.path.isfile(member.file) else replace(layer, files=(member.file,))

    def _stack(self, dataset: DatasetReader, member: Member, name: str) -> Raster | None:
        paged = dataset.subdatasets or "ImageJ=" in dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
        if dataset.driver != "GTiff" or not paged or member.is_remote:
            return None
        with member.open() as file:
            found = arrays.read_tiff_stack(file, name, dataset.height * dataset.width * dataset.count)
        if found is None:
            return None
        layer = from_array(
            found[0],
            name,
            (member.file,),
            dataset.nodata if self.nodata is None else self.nodata,
            found[1],
            self.origins,
        )
        return replace(layer, grid=gdal.grid_of(dataset)) if layer.shape[:2] == dataset.shape else layer

    def _variables(self, container: DatasetReader, member: Member, part: str | None, date: str | None) -> list[Raster]:
        offered, place = netcdf.variables(container), Place(member.path, part, date)
        variables, layers, taken = netcdf.chosen(list(offered), part, member.name), [], []
        by_number = len(variables) == 1 and self.choice and all(str(band).isdigit() for band in self.choice)
        for variable in variables:
            dataset = gdal.open_dataset(offered[variable], self.download)
            stored = self._gdal(dataset, member, place._replace(part=variable).name)
            if (date or dataset.count > 1) and (times := netcdf.times(dataset)) and (date or not by_number):
                picks = cubes.on_date(times, date, member.name, place._replace(date="{}").name)
                taken.append(times[picks[0]])
                stored = gdal.read_gdal(
                    dataset, stored.name, self.nodata, self.labels, self.download, picks, self.origins
                )
            layers.append(self.variable(dataset, stored, variable))
        if date and not taken:
            raise cubes.undated(member.name, date)
        cubes.log_taken(member.name, taken)
        return self._one_image(layers, list(offered), place)

    def _zarr(self, place: Place) -> list[Raster]:
        if (store := labelled.open_zarr(place.path, place.part)) is None:
            return self._file(Member.of(place.path), place.part, place.date)
        offered, name = [str(each) for each in labelled.images_of(store)], place._replace(date=None).name
        store = store.drop_vars(
            set(offered) - set(netcdf.chosen(offered, place.part and place.part.rpartition("/")[2], name))
        )
        store = labelled.at_date(store, place.date, name, place._replace(date="{}").name)
        return self._one_image(self.labelled_layers(store, place.name), offered, place)

    def _one_image(self, layers: list[Raster], offered: Sequence[str], place: Place) -> list[Raster]:
        """The variables that were read, if they are known to be the bands of one."""
        whole = place._replace(part=None)
        are_chosen = (place.date or self.choice) and all(layer.bands == 1 for layer in layers)
        if not layers or not (are_chosen or folders.are_bands(layers)):
            raise InputError(
                f"{whole.name} holds {', '.join(offered) or 'no image'}. "
                f"Name one or more, as in {whole.name}:{next(iter(offered), 'name')}."
            )
        named = {part.lower().rpartition("/")[2] for part in self.parts}
        coded = [each for each in offered if quality.candidates(each)]
        if place.part and coded and not self.labels and not named & {x.lower().rpartition("/")[2] for x in coded}:
            warning = f"{whole.name}: its quality layer is not named, and so not applied. Add ,{coded[0]} to apply it."
            return [layer.warned(warning) for layer in layers]
        return layers

    def _named(self, layer: Raster, file: File) -> Raster:
        """A file of one band is named after the file, unless it has a telling name of its own."""
        own, telling = stem(file.member.path), bands.is_known(layer.band_names[0])
        if (layer.bands == 1 and not telling) or (layer.bands == 3 and re.search(r"(?<![a-z])TCI(_\d+m)?$", own)):
            layer = replace(layer, names=(own,) * layer.bands)
        return self.described(layer, file)


def _filled(layer: Raster, fill: float | None) -> Raster:
    return layer if fill is None else without_value(layer, fill, every_band=False)


@contextmanager
def explained_errors(name: str, remote: bool = False) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each decoder fails on a bad file in ways of its own.
        if remote:
            raise network.unreachable(name, error) from None
        raise gdal.damaged(name, error) from None  # The cause may quote a signed address, as in a VRT.


def _part(layer: Raster, part: str | None) -> Raster:
    """One band of a file. For a file of one band, `part` says what that is."""
    if part is None:
        return layer
    return replace(layer, names=(part,)) if layer.bands == 1 else Bundle(layer.name, (layer,)).band(part)


def sibling(path: Path, suffix: str) -> Path | None:
    """What has the same stem and that suffix, in any letter case."""
    beside = sorted(path.parent.glob(glob.escape(path.stem) + "*"))
    return next((each for each in beside if each.name.lower() == path.stem.lower() + suffix), None)


def _envi_data_file(header: Path) -> Path:
    for suffix in ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi"):
        if (path := sibling(header, suffix)) and path.is_file():
            return path
    raise InputError(f"{header} is an ENVI header, but its data file is not beside it. Name the data file.")
