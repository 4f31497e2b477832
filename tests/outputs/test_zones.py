import csv
import json

import numpy as np
import pyogrio.raw
import pytest
import shapely
from rasterio.warp import transform_geom

import hcdjax
from tests.corrections.test_hints import geojson
from tests.helpers import UTM, small_pair, write_raster

ZONES = {  # Left, top, right and bottom, in pixels.
    "Saint-Étienne, nord": (0, 0, 32, 48),
    "=1+1": (20, 10, 50, 40),
    "007": (54, 0, 74, 10),
    "12": (100, 100, 110, 110),
}


def write_zones(path, layer="districts"):
    boxes = [shapely.box(*UTM["transform"] @ box[:2], *UTM["transform"] @ box[2:]) for box in ZONES.values()]
    shapes = [shapely.geometry.shape(transform_geom(UTM["crs"], "EPSG:4326", box)) for box in boxes]
    fields = {"code": list("abcd"), "NAME_0": ["France"] * 4, "NAME_2": list(ZONES)}
    about = {"layer": layer, "geometry_type": "Polygon", "crs": "EPSG:4326"}
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [np.array(x, object) for x in fields.values()], list(fields), **about
    )
    return path


def test_each_zone_has_its_name_and_areas_and_follows_the_map(tmp_path):
    before = small_pair()[0].copy()
    before[20:30, 25:40] = np.nan
    files = write_raster(tmp_path / "before.tif", before), write_raster(tmp_path / "after.tif", small_pair()[1])
    result = hcdjax.detect(*files, "irmad", zones=write_zones(tmp_path / "z.gpkg"), workdir=tmp_path / "run")
    for kinds in (None, [1]):
        change_map = np.pad(result.with_kinds(kinds).change_map, (0, 70), constant_values=255)
        _, *rows = csv.reader((tmp_path / "run/zones.csv").read_text("utf-8-sig").splitlines())
        assert [row[0] for row in rows] == ["Saint-Étienne, nord", "'=1+1", "'007", "12"]
        for row, (left, top, right, bottom) in zip(rows, ZONES.values(), strict=True):
            part = change_map[top:bottom, left:right]
            expected = np.array([part.size, (part == 1).sum(), (part == 255).sum()]) / 1e4
            assert list(map(float, row[1:4])) == pytest.approx(expected, rel=2e-3)

    write_zones(tmp_path / "z.gpkg", "others")
    for images, zones, message in [
        (files, "z.gpkg", "Name one"),
        (files, "z.gpkg:other", "Did you mean 'others'"),
        (files, "none.gpkg", "no file of zones"),
        (small_pair()[:2], "z.gpkg:others", "needs georeferenced"),
    ]:
        with pytest.raises(hcdjax.InputError, match=message):
            hcdjax.detect(*images, "irmad", zones=f"{tmp_path}/{zones}", workdir=tmp_path / "other")


def test_any_polygon_gets_its_row_with_all_its_fields(tmp_path):
    """A sphere of the Earth's area is within a hundredth of the ellipsoid at any latitude."""
    boxes = [
        (13.7, 45.1, 13.8, 45.2),
        (-81, -5, -75, 0),
        (-180, -90, 180, -60),
        (-180, -90, 180, 90),
        (170, 10, 190, 20),
    ]
    fields = [{"country_name": "X", "District": f"d{i}", "tags": ["é", i], "area_km2": i or None} for i in range(5)]
    zones = geojson(tmp_path / "zones.geojson", *zip((shapely.box(*box) for box in boxes), fields, strict=True))
    files = [write_raster(tmp_path / f"{i}.tif", image) for i, image in enumerate(small_pair()[:2])]
    result = hcdjax.detect(*files, "irmad", zones=zones, workdir=tmp_path / "run")

    def rows():
        return list(csv.DictReader((tmp_path / "run/zones.csv").read_text("utf-8-sig").splitlines()))

    areas = [6371.007**2 * np.radians(e - w) * np.diff(np.sin(np.radians([s, n]))).item() for w, s, e, n in boxes]
    assert [float(row["area_km2"]) for row in rows()] == pytest.approx(areas, rel=0.01)
    assert float(rows()[3]["changed_km2"]) == pytest.approx(result.metrics["changed_area_km2"], rel=1e-3)
    own = {"name": "d1", "country_name": "X", "District": "d1", "tags": '["é", 1]', "area_km2_2": "1"}
    assert rows()[1] | own == rows()[1]

    stored = json.loads((path := tmp_path / "run/checkpoints/zones.json").read_text())
    path.write_text(json.dumps(stored | {"format_version": 1, "zones": [each[:2] for each in stored["zones"]]}))
    result.with_kinds([1])
    assert [(row["name"], len(row)) for row in rows()] == [(f"d{i}", 4) for i in range(5)]
    path.write_text("{")
    assert result.with_kinds([]).metrics["aid"] and not (tmp_path / "run/zones.csv").exists()
