"""Reads polygons from GeoJSON, GeoPackage, Shapefile and their like."""

import json
import re
import warnings
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from rasterio.crs import CRS

from hcdjax.data.formats.archives import Member
from hcdjax.data.raster import WGS84
from hcdjax.data.shapes import Shapes
from hcdjax.errors import InputError, unknown

SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb", ".kml")
CLASS_FIELD = re.compile(r"changed?|class|label|value|dn|gridcode|raster_val|flood(ed)?|mask", re.I)


def layers(member: Member) -> dict[str, int]:
    """The names and numbers of the layers that may hold polygons; none for a GeoPackage of rasters."""
    import pyogrio

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = pyogrio.list_layers(_source(member))
    except pyogrio.errors.DataSourceError as error:
        if member.suffix in (".gpkg", ".gml"):  # Also a cloud mask without clouds.
            return {}
        raise _damaged(member, error) from error
    spatial = [(name, number, kind) for number, (name, kind) in enumerate(found) if kind]
    areas = [each for each in spatial if not re.search("Point|Line", each[2])] or spatial
    own = member.suffix in (".gpkg", ".kml")
    return {name if own else PurePosixPath(member.path).stem: number for name, number, _ in areas}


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
    return _read(*offered[0][1:], name) if offered else Shapes(name, np.array([], object), None)


def _read(layer: int, member: Member, name: str) -> Shapes:
    import pyogrio.raw
    import shapely

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of open rings and repeated ids, which do no harm.
            meta, _, stored, fields = pyogrio.raw.read(_source(member), layer=layer, force_2d=True)
        geometries = shapely.from_wkb(stored, on_invalid="raise" if shapely.__version__.startswith("2.0") else "fix")
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise _damaged(member, error) from error
    for field, values in zip(meta["fields"], fields, strict=True):
        # A polygonised map has polygons for its background too.
        if CLASS_FIELD.fullmatch(field) and {0, 1} == set(map(_flag, values)):
            geometries = np.where([_flag(value) == 1 for value in values], geometries, None)
    crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    if crs and not (crs.is_geographic or crs.is_projected):
        crs = None
    files = member.file.parent.glob("*") if member.suffix == ".shp" == member.file.suffix.lower() else [member.file]
    own = tuple(sorted(file for file in files if file.stem == member.file.stem and file.is_file()))
    return Shapes.of(name, geometries, WGS84 if member.suffix == ".kml" else crs, own)


def _flag(value: Any) -> int | None:
    return {"0": 0, "0.0": 0, "false": 0, "1": 1, "1.0": 1, "true": 1}.get(str(value).strip().lower())


def _source(member: Member) -> str | bytes:
    """Text is handed over as bytes, so that GDAL writes nothing beside it and follows no link in it."""
    if member.suffix in (".geojson", ".json"):
        return _geojson(member)
    with member.open() as file:
        if re.search(rb"<OGR|WFS_Capabilities|^\s*\{", file.read(4096)):
            raise _damaged(member, ValueError("its content does not match its suffix"))
    return member.read() if member.suffix in (".gml", ".kml") else member.address


def _geojson(member: Member) -> bytes:
    """As UTF-8, whatever it was saved as."""
    text = member.read()
    try:
        content = json.loads(text.decode(json.detect_encoding(text), errors="replace").rstrip("\x1a\0"), strict=False)
    except ValueError as error:
        raise _damaged(member, error) from error
    content = {"type": "FeatureCollection", "features": content} if isinstance(content, list) else content
    if not isinstance(content, dict) or not {"type", "geometryType"} & content.keys():
        raise _damaged(member, ValueError("it is not GeoJSON"))
    if re.search(r'"type": "(link|url)"', json.dumps(content.get("crs")), re.I):
        raise InputError(f"{member.name} gives its CRS as a link, which is not followed. Save it in WGS 84.")
    return json.dumps(content).encode()


def _damaged(member: Member, error: Exception) -> InputError:
    return InputError(
        f"{member.name} cannot be read ({str(error).splitlines()[0][:160]}). "
        "Give GeoJSON, a GeoPackage, or a Shapefile with its .shx, .dbf and .prj."
    )
