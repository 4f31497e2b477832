"""Reads GeoJSON, GeoPackage, Shapefile and their like: the area that they cover, or each feature with its fields."""

import io
import json
import re
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from hcdjax.data.formats.archives import MAX_READ_BYTES, Member
from hcdjax.data.raster import WGS84
from hcdjax.data.shapes import Shapes
from hcdjax.errors import InputError, unknown

GEOJSON = (".geojson", ".json")
XML = (".kml", ".gml")
SUFFIXES = (*GEOJSON, *XML, ".kmz", ".gpkg", ".shp", ".fgb")
CLASS_FIELD = re.compile(r"changed?|class|label|value|dn|gridcode|raster_val|flood(ed)?|mask", re.I)
FLAGS = {"0": False, "0.0": False, "false": False, "1": True, "1.0": True, "true": True}
FAULTS = (RuntimeError, ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError)


def layers(member: Member) -> dict[str, int]:
    """The names and numbers of the layers that may hold polygons; none for a GeoPackage of rasters."""
    stem = PurePosixPath(member.path).stem
    if member.suffix in GEOJSON:
        return {stem: 0}
    import pyogrio

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = pyogrio.list_layers(_source(member))
    except pyogrio.errors.DataSourceError as error:
        cloudless = member.suffix == ".gml" and re.search(rb"(</\w+:Mask>|/>)\s*$", member.read())
        if member.suffix == ".gpkg" or cloudless:
            return {}
        raise _damaged(member, error) from error
    spatial = [(name, number, kind) for number, (name, kind) in enumerate(found) if kind]
    areas = [each for each in spatial if not re.search("Point|Line", each[2])] or spatial
    return {name if member.suffix in (".gpkg", ".kml", ".kmz") else stem: number for name, number, _ in areas}


def read_shapes(members: Sequence[Member], wanted: str | None, name: str) -> Shapes:
    """The one layer that the files hold, or the one that is `wanted`."""
    offered = [(layer, number, member) for member in members for layer, number in layers(member).items()]
    names = [layer for layer, _, _ in offered]
    if wanted:
        offered = [each for each in offered if wanted.lower() in (each[0].lower(), each[0].lower() + each[2].suffix)]
        if not offered:
            raise unknown(f"layer of {name}", wanted, names)
    if len(offered) > 1:
        raise InputError(f"{name} holds the layers {', '.join(names)}. Name one, as in {name}:{names[0]}.")
    if not offered:
        return Shapes(name, np.array([], object), None)
    _, number, member = offered[0]
    if member.suffix not in GEOJSON:
        return _read_layer(member, number, name)
    return from_geojson(parsed(member), name, files=(member.file,))


def from_geojson(content: Any, name: str, crs: Any = None, files: tuple[Path, ...] = ()) -> Shapes:
    """GDAL is not asked, since it passes over a feature with a slip in it and says nothing."""
    try:
        features = content.get("features", [content])
        geometries = [x and shapely.geometry.shape(x) for x in (each.get("geometry", each) for each in features)]
        rows = [each.get("properties") or {} for each in features]
        fields = {key: [row.get(key) for row in rows] for key in set().union(*rows) if CLASS_FIELD.fullmatch(key)}
        if content.get("crs"):  # From before RFC 7946.
            crs = _named_crs(content["crs"]["properties"])
        crs = CRS.from_user_input(crs) if crs else WGS84
    except FAULTS as error:
        raise _damaged(name, error) from error
    return Shapes.of(name, _marked(geometries, fields), crs, files)


def parsed(member: Member) -> Any:
    """In whatever encoding it was saved."""
    text = member.read()
    try:
        content = json.loads(text.decode(json.detect_encoding(text), "replace").rstrip("\x1a\0"), strict=False)
    except RecursionError:
        raise _damaged(member, ValueError("it is nested too deeply")) from None
    except ValueError as error:
        raise _damaged(member, error) from error
    content = {"type": "FeatureCollection", "features": content} if isinstance(content, list) else content
    if not isinstance(content, dict) or "type" not in content:
        raise _damaged(member, ValueError("it is not GeoJSON"))
    if re.search(r'"type": "(link|url)"', json.dumps(content.get("crs")), re.I):
        raise InputError(f"{member.name} gives its CRS as a link, which is not followed. Save it in WGS 84.")
    return content


def _named_crs(properties: Mapping[str, Any]) -> str:
    """An authority and a code, so that no address is followed."""
    name = str(properties.get("name") or f"EPSG:{properties.get('code')}")
    if not (found := re.search(r".*(EPSG|ESRI|OGC)\b.*?(CRS\d+|\d+)$", name, re.I)):
        raise ValueError("its CRS has no EPSG code")
    return f"{found[1]}:{found[2]}".upper()


def _read_layer(member: Member, layer: int, name: str) -> Shapes:
    import pyogrio.raw

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of repeated ids and the like, which do no harm.
            meta, _, stored, values = pyogrio.raw.read(_source(member), layer=layer, force_2d=True)
        geometries = _marked(shapely.from_wkb(stored), dict(zip(meta["fields"], values, strict=True)))
    except FAULTS as error:
        raise _damaged(name, error) from error
    crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    files = member.file.parent.glob("*") if member.file.suffix.lower() == ".shp" else [member.file]
    own = tuple(sorted(file for file in files if file.stem == member.file.stem and file.is_file()))
    return Shapes.of(name, geometries, crs if crs and (crs.is_geographic or crs.is_projected) else None, own)


def _marked(geometries: Any, fields: Mapping[str, Any]) -> np.ndarray:
    """A polygonised map has polygons for its background too, which a class of 0 tells."""
    result = np.array([each or None for each in geometries], object)
    for field, values in fields.items():
        flags = [FLAGS.get(str(value).strip().lower()) for value in values]
        if CLASS_FIELD.fullmatch(field) and set(flags) == {False, True}:
            result[~np.array(flags, bool)] = None
    return result


def _source(member: Member) -> str | bytes:
    """Text is handed over as bytes, so that GDAL writes nothing beside it. What may refer to a server is refused."""
    text = _kml_within(member) if member.suffix == ".kmz" else member.read() if member.suffix in XML else None
    with member.open() if text is None else io.BytesIO(text) as file:
        if re.search(rb"<OGR|WFS_Capabilities|^\s*\{", file.read(4096)):
            raise _damaged(member, ValueError("its content does not match its suffix"))
    # pyogrio takes a plain path for a URI, in which these characters have a meaning. GDAL's own it leaves alone.
    odd = re.search("[!#?;]", member.address) and not member.address.startswith("/vsi")
    return text or "/vsisubfile/0," * bool(odd) + member.address


def _kml_within(kmz: Member) -> bytes:
    """The first is its document, as for Google Earth."""
    try:
        with zipfile.ZipFile(io.BytesIO(kmz.read())) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".kml")]
            return archive.open(min(names, key=lambda name: name.count("/"))).read(MAX_READ_BYTES)
    except (zipfile.BadZipFile, zlib.error, ValueError, RuntimeError) as error:
        raise _damaged(kmz, ValueError("it is not a zip with a KML file in it")) from error


def _damaged(source: Member | str, error: Exception) -> InputError:
    name = source if isinstance(source, str) else source.name
    cause = (
        "a geometry lacks its type or coordinates" if isinstance(error, AttributeError | LookupError) else str(error)
    )
    return InputError(
        f"{name} cannot be read ({cause.splitlines()[0][:160]}). "
        "Give GeoJSON, KML, a GeoPackage, or a Shapefile with its .shx, .dbf and .prj."
    )


class Layer(NamedTuple):
    name: str
    geometries: np.ndarray  # [n], None where a feature has none.
    rows: list[dict[str, Any]]  # Each feature's fields, as JSON would hold them.
    crs: CRS | None

    def column(self, name: str) -> list[Any] | None:
        """The values of the field with this lower-case name, however the file spells it. None without that field."""
        found = [[value for field, value in row.items() if field.strip().lower() == name] for row in self.rows]
        return [next((x for x in each if x is not None), None) for each in found] if any(found) else None


def read_layers(path: Path) -> list[Layer]:
    member = Member.of(path)
    if member.suffix not in GEOJSON:
        return _layers_in(_source(member), member)
    content = parsed(member)
    features = content.get("features", [content])
    if not isinstance(features, list) or not all(isinstance(each, dict) for each in features):
        raise _damaged(member, ValueError("its features are not a list of objects"))
    # GDAL would force one type on each field.
    rows: list[Any] = [each["properties"] if isinstance(each.get("properties"), dict) else {} for each in features]
    for each in features:
        each["properties"] = {}
    layers = _layers_in(json.dumps(content).encode(), member)
    if (read := sum(len(layer.geometries) for layer in layers)) != len(rows):  # GDAL passes over what is malformed.
        raise _damaged(member, ValueError(f"only {read} of its {len(rows)} features are well formed"))
    for number, (feature, shape) in enumerate(
        zip(features, (x for each in layers for x in each.geometries), strict=True), 1
    ):
        if shape is None and isinstance(given := feature.get("geometry"), dict) and given.get("coordinates"):
            raise _damaged(member, ValueError(f"the coordinates of feature {number} are not plain numbers"))
    return [layer._replace(rows=rows) for layer in layers]


def _layers_in(source: str | bytes, member: Member) -> list[Layer]:
    import pyogrio.raw

    layers = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of open rings and repeated ids, which do no harm.
            for index, (name, kind) in enumerate(pyogrio.list_layers(source)):
                if not kind:  # A table, such as the styles that QGIS adds.
                    continue
                meta, _, stored, values = pyogrio.raw.read(source, index, force_2d=True, datetime_as_string=True)
                columns = {field: each.tolist() for field, each in zip(meta["fields"], values, strict=True)}
                rows = [{field: _plain(each[i]) for field, each in columns.items()} for i in range(len(stored))]
                crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
                layers.append(Layer(name, shapely.from_wkb(stored), rows, crs))
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise _damaged(member, error) from error
    return layers


def _plain(value: Any) -> Any:
    """GDAL gives whole numbers as floats if some are missing."""
    if isinstance(value, float):
        return None if not np.isfinite(value) else int(value) if value.is_integer() else value
    if isinstance(value, np.ndarray | list):
        return list(map(_plain, np.asarray(value).tolist()))
    return value if isinstance(value, str | int | None) else value.hex() if isinstance(value, bytes) else str(value)
