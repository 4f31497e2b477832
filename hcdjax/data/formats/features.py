"""Reads every feature of a vector file with its fields, where `vectors` reads the area that they cover."""

import json
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from hcdjax.data.formats.archives import Member
from hcdjax.data.formats.vectors import GEOJSON, _damaged, _source


class Layer(NamedTuple):
    name: str
    geometries: np.ndarray  # [n], None where a feature has none.
    fields: dict[str, np.ndarray]  # [n] each, by lower-case name.
    crs: CRS | None


def read_layers(path: Path) -> list[Layer]:
    import pyogrio.raw

    member, layers = Member.of(path), []
    source = _source(member)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of open rings and repeated ids, which do no harm.
            for index, (name, kind) in enumerate(pyogrio.list_layers(source)):
                if not kind:  # A table, such as the styles that QGIS adds.
                    continue
                meta, _, stored, values = pyogrio.raw.read(source, layer=index, force_2d=True)
                fields = {field.strip().lower(): each for field, each in zip(meta["fields"], values, strict=True)}
                crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
                layers.append(Layer(name, shapely.from_wkb(stored), fields, crs))
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise _damaged(member, error) from error
    if member.suffix in GEOJSON:  # GDAL passes over a feature that is malformed.
        listed, read = json.loads(source).get("features"), sum(len(layer.geometries) for layer in layers)
        if isinstance(listed, list) and read < len(listed):
            raise _damaged(member, ValueError(f"only {read} of its {len(listed)} features are well formed"))
    return layers
