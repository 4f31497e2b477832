import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.rpc import RPC
from rasterio.warp import transform, transform_bounds

from hcdjax import InputError, open_scene
from hcdjax.runs.inputs import reopen
from tests.data.ground import (
    BANDS,
    CLOUD,
    COLS,
    OTHER,
    PATCH,
    ROWS,
    H,
    W,
    assert_reads,
    at,
    coded,
    geojson,
    outlines,
    pack,
    write,
)
from tests.helpers import UTM

IMAGE = BANDS[..., :3]


def scene(**reading):
    return open_scene(write("before.tif", OTHER), write("after.tif", IMAGE), **reading)


@pytest.mark.parametrize(
    ("name", "values", "tag"),
    [
        ("T33TUL_20210714T101031_SCL_20m.jp2", coded([2, 4, 5, 6, 7, 11], [1, 3, 9, 10], "u1"), None),
        ("scl.tif", coded([4, 6], [0, 8], "u1"), 0),
        ("export.qa_pixel.tif", coded([21824, 21952, 30048], [1, 21762, 23888, 55052]), 1),
        ("QA60.tif", coded([0], [1024, 2048]), 0),
        ("HLS.S30.T33TUL.2021195T101031.v2.0.Fmask.tif", coded([0, 64, 96, 144], [2, 68, 72, 255], "u1"), 255),
        ("LC08_Fmask4.tif", coded([0, 1, 3], [2, 4, 255], "u1"), None),
        ("fmask.tif", coded([1, 4, 5], [0, 2, 3], "u1"), None),
        ("MSK_CLDPRB_20m.jp2", coded([0, 1, 30], [60, 100], "u1"), None),
        ("cloudProbability.tif", coded([0.01, 0.3], [0.6, 1], "f4"), None),
        ("s2cloudless.tif", coded([0, 9], [85], "u1"), 0),
        ("x_ls_map.tif", coded([1], [5, 17], "u1"), 0),
        ("renamed.tif:SCL", coded([4, 5], [8, 9], "u1"), None),
        ("SCL_clouds.tif", coded([0], [1], "u1"), None),
        ("QA_PIXEL_binary.tif", coded([0], [255], "u1"), None),
        ("burnt.tif", coded([255], [1], "u1"), 255),
        ("burnt_ids.tif", coded([np.nan], [1, 2, 3, 4], "f4"), None),
        ("unseen.tif", coded([0], [1, 255], "u1"), 255),
    ],
)
def test_masks_mean_what_their_providers_say(name, values, tag):
    write(name.partition(":")[0], values, nodata=tag)
    opened = scene(mask=name)
    assert_array_equal(opened.read().valid, ~CLOUD)
    assert not opened.mask.warnings


def test_masks_of_unequal_extent_and_kind():
    north = write("m/north.tif", CLOUD[:20].astype("u1"))
    write("m/scl.tif", coded([4], [9], "u1")[24:, 30:], transform=at(24, 30))
    write("m/elsewhere.tif", np.ones((9, 9), "u1"), transform=at(500, 500))
    assert_array_equal(scene(mask=f"m/*.tif,{geojson('c.geojson', outlines(PATCH == 3))}").read().valid, ~CLOUD)
    assert_array_equal(scene(mask=north).read().valid, ~np.isin(PATCH, (1, 2)))
    with pytest.raises(InputError, match="do not overlap"):
        scene(mask="m/elsewhere.tif")


def test_a_mask_of_nearly_everything_shows_its_values():
    assert "leaves out 90% of its pixels" in scene(mask=COLS >= 6).mask.warnings[0]
    with pytest.raises(InputError, match=r"It holds 4, 5, 9\..*after a colon"):
        _ = scene(mask=write("classes.tif", coded([4, 5], [9]))).extent


def test_no_data_is_no_claim_that_nothing_changed():
    assert_array_equal(scene(no_change=coded([0, np.nan], [1], "f4")).no_change.read()[..., 0], CLOUD)


@pytest.mark.parametrize(
    ("values", "tag"),
    [
        (coded([-9999], [1], "f4"), -9999),
        (coded([255], [1], "u1"), 255),
        (coded([255], [1], "u1"), None),
        (coded([0], [1, 2, 3, 4]), None),
        (coded([0], [7, 1001, 1002, 1003]), 0),
        (np.uint8(CLOUD * (1 + (COLS // 3) % 7 + ROWS // 3 % 2 * 7)), None),
        (coded([-1], [0, 1, 2, 3], "i2"), -1),
    ],
)
def test_truths_burnt_from_polygons(values, tag):
    assert_reads(scene(truth=write("t.tif", values, nodata=tag)).truth, CLOUD)


def test_classes_are_not_taken_for_ids():
    assert_reads(scene(truth=write("t.tif", coded([0], [1, 2]), nodata=0)).truth, PATCH % 2 == 0, ~CLOUD)
    with pytest.raises(InputError, match="not a map of two classes"):
        scene(truth=coded([0], [1, 2]))
    two = np.isin(PATCH, (1, 2))
    assert_reads(scene(truth=PATCH * two, truth_ignore=0).truth, PATCH == 2, ~two)
    assert_reads(scene(truth=np.where(two, PATCH - 1, np.nan)).truth, PATCH == 2, ~two)


def vector(path, crs=UTM["crs"], where=CLOUD, **options):
    shapes = shapely.to_wkb([shapely.geometry.shape(each) for each in outlines(where, crs)])
    Path(path).parent.mkdir(exist_ok=True)
    pyogrio.raw.write(path, shapes, [], [], crs=crs, geometry_type="Polygon", **options)
    return path


def with_old_crs():
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    content = json.loads(Path(geojson("a.geojson", outlines(crs="EPSG:3857"))).read_text())
    Path("a.geojson").write_text(json.dumps({**content, "crs": crs}))
    return "a.geojson"


def without_prj():
    Path(vector("v/a.shp")).with_suffix(".prj").unlink()
    return "v/a.shp"


def two_layers():
    vector("a.gpkg", where=~CLOUD, layer="area")
    return vector("a.gpkg", layer="flood", append=True) + ":flood"


def polygonised():
    shapes = outlines(), outlines(~CLOUD)
    return geojson("a.geojson", shapes[0] + shapes[1], [{"DN": 1}] * len(shapes[0]) + [{"DN": 0}] * len(shapes[1]))


@pytest.mark.parametrize(
    "source",
    [
        lambda: geojson("a.geojson", [*outlines(), None]),
        lambda: geojson("a.JSON", outlines(), encoding="utf-16"),
        lambda: geojson("metres.geojson", outlines(crs=UTM["crs"])),
        lambda: vector("a.gpkg", "EPSG:3857"),
        lambda: vector("a.shp", "EPSG:4326"),
        lambda: vector("a.fgb"),
        lambda: vector("a.kml", "EPSG:4326", driver="KML"),
        lambda: Path(pack("a.zip", vector("doc.kml", "EPSG:4326", driver="KML"))).rename("a.KMZ"),
        lambda: Path(vector("a.gpkg")).rename("flood!.gpkg"),
        lambda: vector("v/a.shp") and Path(pack("a.zip", "v")).rename("flood!.zip"),
        lambda: vector("v/a.shp") and pack("a.zip", "v"),
        lambda: shapely.MultiPolygon([shapely.geometry.shape(each) for each in outlines()]),
        with_old_crs,
        without_prj,
        two_layers,
        polygonised,
    ],
)
def test_polygons_as_truth_mask_and_area(source):
    source = source()
    opened = scene(truth=source, mask=source)
    assert_reads(opened.truth, CLOUD)
    assert_array_equal(opened.read().valid, ~CLOUD)
    district = scene(area=source, truth=CLOUD)
    assert (district.grid.transform, district.grid.window.shape) == (at(6, 6), (36, 48))
    assert_array_equal(district.read().valid, CLOUD[6:42, 6:54])
    assert_reads(district.truth, CLOUD[6:42, 6:54])
    assert_reads(district.after, IMAGE[6:42, 6:54])


def test_polygons_that_cannot_serve():
    swapped = [{**each, "coordinates": np.array(each["coordinates"])[..., ::-1].tolist()} for each in outlines()]
    two_layers()
    Path("cut.geojson").write_text('{"type": "Feat')
    faults = {
        geojson("swapped.geojson", swapped): "not overlap",
        geojson("points.geojson", [{"type": "Point", "coordinates": [13.7, 45.1]}]): "points or lines",
        "a.gpkg": r"Name one, as in a\.gpkg:area",
        "cut.geojson": "cannot be read",
        geojson("slip.geojson", [*outlines(), {"type": "Poligon", "coordinates": []}]): "cannot be read",
    }
    for source, fault in faults.items():
        for role in ("truth", "area"):
            with pytest.raises(InputError, match=fault):
                scene(**{role: source})
    assert scene(mask=geojson("clear.geojson", [])).read().valid.all()


def test_an_area_as_a_box():
    box = [*at() @ (10, 30), *at() @ (50, 5)]
    for area in (box, ", ".join(map(str, box)), write("part.tif", OTHER[5:30, 10:50], transform=at(5, 10))):
        assert_reads(reopen(scene(area=area).recipe).after, IMAGE[5:30, 10:50])
    degrees = scene(area=transform_bounds(UTM["crs"], "EPSG:4326", *box))
    assert_reads(degrees.after, IMAGE[4:31, 9:51])
    assert_reads(open_scene(OTHER, "after.tif", area=box).before, OTHER[5:30, 10:50])
    for area, fault in (("1,2,3", "four numbers"), ("3,2,1,4", "lies east"), ("1,2,3,4", "does not overlap")):
        with pytest.raises(InputError, match=fault):
            scene(area=area)


def relief(path, crs, grid, shape):
    """One smooth function of longitude and latitude, on any grid."""
    rows, cols = np.indices(shape).reshape(2, -1) + 0.5
    lon, lat = np.radians(transform(crs, "EPSG:4326", *(grid @ (cols, rows))))
    return write(path, (np.sin(40 * lon) + np.sin(40 * lat)).reshape(shape), crs=crs, transform=grid)


def degrees(west, step=0.02, north=-16):
    return "EPSG:4326", Affine(step, 0, west, 0, -step, north)


FIJI = "EPSG:32760", Affine(2200, 0, 750_000, 0, -2200, 8_230_000)


@pytest.mark.parametrize(
    ("first", "second", "shape"),
    [
        (degrees(179.5), degrees(-180.51), (60, 70)),
        (degrees(-10.5), degrees(349.5), (H, W)),
        (degrees(179.5), FIJI, (60, 70)),
        (FIJI, degrees(-180.8), (60, 90)),
        (("EPSG:32729", Affine(2200, 0, 400_000, 0, -2200, 8_220_000)), degrees(349.9), (60, 90)),
        (degrees(179.5), degrees(-180), (H, 18000)),
        (degrees(-0.5), degrees(0), (H, 18000)),
        (FIJI, degrees(-180), (60, 18000)),
    ],
)
def test_longitudes_meet_modulo_360(first, second, shape):
    files = relief("a.tif", *first, (H, W)), relief("b.tif", *second, shape)
    for pair in (files, files[::-1]):
        before, after, valid = open_scene(*pair).read()
        assert valid.sum() > 0.9 * H * W
        assert_allclose(before, after, atol=0.015)


def test_a_mask_in_other_longitudes():
    files = [relief(name, *degrees(-10.5), (H, W)) for name in ("a.tif", "b.tif")]
    crs, grid = degrees(349.5, step=0.04)
    mask = write("m.tif", CLOUD[::2, ::2].astype("u1"), crs=crs, transform=grid)
    assert_array_equal(open_scene(*files, mask=mask).read().valid, ~CLOUD)


def test_an_area_across_the_antimeridian():
    files = relief("a.tif", *degrees(179.5), (H, W)), relief("b.tif", *FIJI, (60, 70))
    halves = shapely.MultiPolygon([shapely.box(179.8, -16.5, 180, -16.2), shapely.box(-180, -16.5, -179.6, -16.2)])
    for area in ("179.8,-16.5,-179.6,-16.2", halves):
        assert_array_equal(open_scene(*files, area=area).read().valid, np.ones((15, 30), bool))


def test_coordinates_without_a_crs():
    picture = (IMAGE // 20).astype("u1")
    Image.fromarray(picture).save("a.png")
    Path("a.pgw").write_text("10\n0\n0\n-10\n{}\n{}\n".format(*at(0, 16) @ (0.5, 0.5)))
    opened = open_scene("a.png", write("b.tif", OTHER))
    assert (opened.grid.crs, "no CRS" in opened.before.warnings[0]) == (UTM["crs"], True)
    assert_reads(opened.before, picture[:, :-16])
    with pytest.raises(InputError, match="no CRS"):
        open_scene("a.png", write("c.tif", OTHER, transform=at(900, 900)))
    counted = write("d.tif", IMAGE, crs=None, transform=Affine(1, 0, 0, 0, -1, H))
    assert_reads(open_scene("b.tif", counted).after, IMAGE)


def test_rpcs_alone():
    terms = dict.fromkeys(["line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff"], [1.0] * 20)
    scales = {f"{axis}_{part}": 1 for axis in ("height", "lat", "long", "line", "samp") for part in ("off", "scale")}
    raw = write("raw.tif", IMAGE, crs=None, transform=None, rpcs=RPC(**terms, **scales))
    with pytest.raises(InputError, match="not orthorectified"):
        open_scene(write("a.tif", OTHER), raw)
    assert "not orthorectified" in open_scene(OTHER, raw).after.warnings[0]
