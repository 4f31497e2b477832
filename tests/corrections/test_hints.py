import json
import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_array_equal
from rasterio.crs import CRS
from rasterio.warp import transform, transform_geom

from hcdjax.corrections.hints import NO_HINT, rasterised, read_hints
from hcdjax.data.raster import Grid
from hcdjax.errors import InputError
from tests.helpers import UTM

PLACED, PLAIN = Grid(48, 64, CRS.from_string(UTM["crs"]), UTM["transform"]), Grid(48, 64)
(LON, LON2), (LAT, LAT2) = transform(UTM["crs"], "OGC:CRS84", [400_203, 400_058], [4_999_893, 4_999_699])
EXPECTED = [(10, 20, True), (30, 5, False)]
FIELD = shapely.box(400_100, 4_999_600, 400_200, 4_999_650)  # Rows 35 to 39 and columns 10 to 19.


def triples(hints):
    return [(int(hint.place.y), int(hint.place.x), hint.changed) for hint in hints]


def geojson(path, *features, **members):
    listed = [
        {"type": "Feature", "geometry": place and shapely.geometry.mapping(place), "properties": properties}
        for place, properties in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": listed, **members}))
    return path


@pytest.mark.parametrize(
    ("grid", "text", "encoding"),
    [
        (PLACED, "row,column,changed\n10,20,1\n30,5,0\n10,20,true\n", "utf-8"),
        (PLACED, "X,Y,fid,changed\r\n400203,4999893,1,true\r\n400058,4999699,2,false\r\n", "utf-8-sig"),
        (PLACED, f"Flut é\n\nLat;Lon;Changed\n{LAT};{LON};yes\n;;\n{LAT2};{LON2};No".replace(".", ","), "cp1252"),
        (PLACED, 'easting\tnorthing\tchanged\n"400,203.0"\t4 999 893\t1.0\n400.058,0\t4,999,699\t0.0\n', "utf-16"),
        (PLACED, f"X,Y,fid,changed\n{LON},{LAT},1,1\n{LON2},{LAT2},2,0\n", "utf-8"),
        (PLACED, f'WKT,x,y,changed\n"POINT ({LON} {LAT})",0,0,"1"\n"MULTIPOINT (({LON2} {LAT2}))",0,0,"0"\n', "utf-8"),
        (PLACED, "wkt_geom\tchanged\nPointZ (400203 4999893 0)\t1\nPoint (400058 4999699)\t0\n", "utf-8"),
        (PLAIN, "x, y, changed\n20.9, 10.1, 1\n5, 30, 0\n", "utf-8"),
        (PLAIN, "x,y,changed\n20.9,-10.1,1\n5.5,-30.5,0\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(grid, text, encoding, tmp_path):
    (tmp_path / "hints.csv").write_bytes(text.encode(encoding))
    assert triples(read_hints(tmp_path / "hints.csv", grid)) == EXPECTED


def test_geojson_in_degrees_in_metres_and_in_pixels(tmp_path):
    named = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}}
    metres = (400_203, 4_999_893), (400_058, 4_999_699)
    for grid, (first, second), members in [
        (PLACED, ((LON, LAT), (LON2, LAT2)), {}),
        (PLACED, metres, named),
        (PLACED, metres, {}),
        (PLAIN, ((20, 10), (5, 30)), {}),
    ]:
        features = (shapely.Point(first), {"Changed": True}), (shapely.MultiPoint([second]), {"Changed": False})
        assert triples(read_hints(geojson(tmp_path / "h.geojson", *features, **members), grid)) == EXPECTED


def test_a_geopackage_of_points_and_polygons_in_another_crs(tmp_path):
    for layer, place, changed in (("points", shapely.Point(400_203, 4_999_893), 1), ("fields", FIELD, 0)):
        moved = shapely.geometry.shape(transform_geom(UTM["crs"], "EPSG:3857", place))
        about = {"layer": layer, "geometry_type": moved.geom_type, "crs": "EPSG:3857"}
        pyogrio.raw.write(tmp_path / "h.gpkg", shapely.to_wkb([moved]), [np.array([changed])], ["changed"], **about)
    expected = np.full((48, 64), NO_HINT)
    expected[10, 20], expected[35:40, 10:20] = 1, 0
    hints = read_hints(tmp_path / "h.gpkg", PLACED)
    assert_array_equal(rasterised(hints, PLACED.window), expected)
    assert_array_equal(rasterised(hints, PLACED.window._replace(top=2, height=46), 2), expected[2::2, ::2])


@pytest.mark.parametrize("name", ["h.kml", "h.kmz", "h!.gpkg", "now! #2/h;1.shp", "a?b!c/h.fgb"])
def test_any_vector_format_under_any_name(name, tmp_path):
    name, plain = Path(name), tmp_path / f"h{Path(name).suffix.replace('kmz', 'kml')}"
    points = shapely.to_wkb(shapely.points([LON, LON2], [LAT, LAT2]))
    about = {"geometry_type": "Point", "crs": "EPSG:4326", "driver": "KML" if plain.suffix == ".kml" else None}
    pyogrio.raw.write(plain, points, [np.array([1, 0], "i4")], ["changed"], **about)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    for file in list(tmp_path.glob("h.*")):
        file.rename(tmp_path / name.with_suffix(file.suffix))
    if name.suffix == ".kmz":
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.write(plain, "doc.kml")
    assert sorted(triples(read_hints(tmp_path / name, PLACED))) == EXPECTED


def test_no_hint_is_dropped_or_mirrored_in_silence(tmp_path):
    path = geojson(tmp_path / "h.geojson", *((shapely.Point(3, y), {"changed": 1}) for y in (5, -5)))
    with pytest.raises(InputError, match=r"Hint 2 of .* lies outside"):
        read_hints(path, PLAIN)
    path.write_text(path.read_text().replace('"Feature"', '"feature"', 1))
    with pytest.raises(InputError, match="only 1 of its 2 features"):
        read_hints(path, PLAIN)


def test_polygons_may_touch_be_tiny_or_reach_beyond_the_scene(tmp_path):
    boxes = [((-9, -9, 4, 4), 1), ((4, 0, 8, 4), 0), ((20.1, 10.1, 20.3, 10.3), 1)]
    path = geojson(tmp_path / "h.geojson", *((shapely.box(*box), {"changed": word}) for box, word in boxes))
    expected = np.full((48, 64), NO_HINT)
    expected[:4, :4], expected[:4, 4:8], expected[10, 20] = 1, 0, 1
    assert_array_equal(rasterised(read_hints(path, PLAIN), PLAIN.window), expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([(1, 1, True), (48, 3, True)], r"Hint 2 \(row 48, column 3\) lies outside"),
        ([(-1, 3, True)], "lies outside"),
        ([(1, 1, False), (2, 2, True), (1, 1, True)], r"Hint 3 .* says changed where Hint 1 .* says unchanged"),
        ((1, 1, True), "Hint 1 is 1. Give a list"),
        ([(1.5, 1, True)], "whole numbers"),
        ([(1, 1, None)], "has nothing for changed"),
        (
            "x,y,changed\n400203,4999893,1\n4999893,400203,1",
            r"line 3 of .*hints.csv \(x 4999893, y 400203\) lies outside",
        ),
        ("row,col,changed\n1,1,2", "line 2 .* has '2' for changed"),
        ("row;col;changed\n1,234;1;1", "may be 1234 or 1.234"),
        ("lon,lat,changed\n13,7,45,1,1", "more cells than its header"),
        ("row,col,changed\n# A remark\n#N/A,1,1", "line 3 .* '#N/A' is not a number"),
        ("X,Y,changed\n45.1,13.7,1", r"\(x 45.1, y 13.7\) lies outside"),
        ("WKT,changed\nPOINT (1),1", "line 2 .* Write WKT"),
        ("a,b,changed\n1,1,1", "has no coordinates"),
        ("10,20,1", "no column named changed"),
        ({"class": 1, "place": FIELD}, "no field named changed"),
        ({"changed": None, "place": FIELD}, "Hint 1 of .* has nothing for changed"),
        ({"changed": 1, "place": FIELD.boundary}, "neither a point nor a polygon"),
        ({"changed": 1, "place": shapely.box(10, 50, 11, 51)}, "Hint 1 of .* lies outside"),
    ],
)
def test_a_faulty_hint_is_named(given, message, tmp_path):
    if isinstance(given, str):
        (tmp_path / "hints.csv").write_text(given)
        given = tmp_path / "hints.csv"
    elif isinstance(given, dict):
        given = geojson(tmp_path / "h.geojson", (given.pop("place"), given))
    with pytest.raises(InputError, match=message):
        read_hints(given, PLACED)


@pytest.mark.parametrize("other", [shapely.Point(400_150, 4_999_620), FIELD.buffer(20)])
def test_a_hint_against_a_polygon_is_named(other, tmp_path):
    with pytest.raises(InputError, match=r"Hint 2 of .* says changed where Hint 1 of"):
        read_hints(geojson(tmp_path / "h.geojson", (FIELD, {"changed": 0}), (other, {"changed": 1})), PLACED)


@pytest.mark.parametrize("coordinates", [[str(LON), str(LAT)], [None, LAT]])
def test_a_feature_with_unreadable_coordinates_is_not_passed_over(coordinates, tmp_path):
    feature = {
        "type": "Feature",
        "properties": {"changed": 1},
        "geometry": {"type": "Point", "coordinates": coordinates},
    }
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    with pytest.raises(InputError, match="feature 1 are not plain numbers"):
        read_hints(tmp_path / "a.geojson", PLACED)
