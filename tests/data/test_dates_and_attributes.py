"""Dates are parsed as dates, and what a container says of its numbers is heeded."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hcdjax
from hcdjax import InputError, open_scene
from hcdjax.data import dates
from hcdjax.data.formats import cubes
from hcdjax.pair import Pair
from tests.data.ground import BANDS, CLOUD, OTHER, H, W, assert_reads, at, filled, write
from tests.data.test_products import image
from tests.helpers import UTM

COORDINATES = {"y": at().f - 5 - 10.0 * np.arange(H), "x": at().c + 5 + 10.0 * np.arange(W)}
FORMS = (
    "{0}-{1}-{2}",
    "{0}-{1:02}-{2:02}",
    "{0}{1:02}{2:02}",
    "{0}/{1}/{2}",
    "{0}-{1}-{2}T{3}:{4:02}",
    "{0}{1:02}{2:02}{3:02}",
)


def dataset(values=OTHER, attrs=(), **own):
    return xr.Dataset({"B04": (("y", "x"), values, own)}, COORDINATES, dict(attrs) or {"crs": UTM["crs"]})


@given(st.datetimes().filter(lambda x: x.year > 999), st.sampled_from(FORMS))
def test_a_date_is_read_however_it_is_written(moment, form):
    found = dates.fields(form.format(*moment.timetuple()))
    assert len(found) >= 3
    assert found == moment.timetuple()[: len(found)]


@pytest.mark.parametrize(
    ("wanted", "index"),
    [
        ("2021-1-1", 0),
        ("2021-1", 0),
        ("2021-11", 1),
        ("2021306", 1),
        ("2021-12-14T9", 2),
        ("2021-12-1", None),
        ("1-1-2021", None),
    ],
)
def test_a_cube_gives_the_date_that_is_meant(wanted, index):
    times = ["2021-01-01T00:00:00", "2021-11-02T00:00:00", "2021-12-14T09:30:00", "2021-12-14T19:00:00"]
    if index is None:
        with pytest.raises(InputError, match="has no date"):
            cubes.on_date(times, wanted, "cube", "{}")
    else:
        assert cubes.on_date(times, wanted, "cube", "{}") == [index]


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
def test_a_calendar_without_leap_days_and_the_log_of_the_date(name, log):
    time = ("time", [0, 59], {"units": "days since 2020-01-01", "calendar": "noleap"})
    cube = xr.concat([dataset(BANDS[..., 0]), dataset()], "time").assign_coords(time=time)
    cube.to_netcdf(name) if name.endswith("nc") else cube.to_zarr(name, consolidated=False)
    assert_reads(image(f"{name}@2020-3-1"), OTHER)
    assert "the date 2020-03-01 is taken" in log.text


def test_unsigned_numbers_in_a_signed_type():
    values = filled(OTHER * 12, 65535)
    assert_reads(image(dataset(values.view("i2"), _Unsigned="true", _FillValue=-1)), values, CLOUD)


@pytest.mark.parametrize("attrs", [{"proj:code": "EPSG:32633"}, {"proj:epsg": 32633}, {"crs": "EPSG:32633"}])
def test_a_datasets_crs_outranks_that_of_its_bands_sources(attrs):
    source = dataset(attrs=attrs, crs="EPSG:32610")
    assert open_scene(source, source).grid.crs == UTM["crs"]


def test_nested_groups_and_a_cut_chunk():
    root = xr.Dataset(coords=COORDINATES, attrs={"crs": UTM["crs"]})
    root.to_zarr("a.zarr", consolidated=False)
    xr.Dataset({"B04": (("y", "x"), OTHER)}).to_zarr("a.zarr", group="bands/r10m", consolidated=False)
    assert_reads(raster := image("a.zarr"), OTHER)
    assert (raster.grid.crs, raster.grid.transform) == (UTM["crs"], at())
    dataset(BANDS[..., 0]).to_zarr("a.zarr", group="bands/r20m", consolidated=False)
    with pytest.raises(InputError, match=r"holds the groups.*as in a\.zarr/bands/r10m"):
        image("a.zarr")
    assert_reads(image("a.zarr:r20m/B04"), BANDS[..., 0])
    chunk = max(Path("a.zarr/bands/r20m/B04/c").rglob("*"), key=lambda path: len(path.parts))
    chunk.write_bytes(chunk.read_bytes()[:99])
    with pytest.raises(InputError, match="truncated"):
        image("a.zarr/bands/r20m")


@pytest.mark.parametrize("offset", [1e11, -3e9])
def test_values_far_from_zero_keep_their_differences(offset):
    far = OTHER / 16 + offset
    tiles = [write("w.tif", far[:, :30]), write("e.tif", far[:, 30:], transform=at(0, 30))]
    images = [image(source) for source in (write("a.tif", far), far, dataset(far), tiles)]
    assert all("far from zero" in each.warnings[0] for each in images)
    for values in (*(each.read() for each in images), Pair.from_arrays(OTHER, far).after):
        assert_allclose(values[..., 0] - values.min(), far - far.min(), atol=0.01)


@pytest.mark.parametrize("name", ["clear_sky_mask", "cloudfree_mask"])
def test_a_mask_of_clear_sky_keeps_what_it_marks(name):
    write("d/scene_B04.tif", OTHER), write(f"d/scene_{name}.tif", CLOUD.astype("u1"))
    stack = write("a.tif", np.dstack([OTHER, CLOUD]).astype("u2"), ("B04", name))
    for source in ("d", stack):
        assert_reads(image(source), OTHER, ~CLOUD)


def test_an_area_of_a_mosaic_beyond_the_limit_is_read():
    write("a.tif", OTHER)
    Path("all.vrt").write_text(
        f"""<VRTDataset rasterXSize="90000" rasterYSize="90000"><SRS>{UTM["crs"]}</SRS>
        <GeoTransform>{", ".join(map(str, at().to_gdal()))}</GeoTransform><VRTRasterBand dataType="UInt16" band="1">
        <SimpleSource><SourceFilename relativeToVRT="1">a.tif</SourceFilename><SrcRect xOff="0" yOff="0" xSize="{W}"
        ySize="{H}"/><DstRect xOff="0" yOff="0" xSize="{W}" ySize="{H}"/></SimpleSource></VRTRasterBand></VRTDataset>"""
    )
    with pytest.raises(InputError, match=r"limit.*--area"):
        open_scene("all.vrt", "all.vrt")
    assert_reads(open_scene("all.vrt", "all.vrt", area=[*at() @ (0, 40), *at() @ (50, 0)]).after, OTHER[:40, :50])


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.hdf", b"\x0e\x03\x13\x01", "HDF4"),
        ("a.ecw", b"e\x02", "ECW"),
        ("a.tif", b"7z\xbc\xaf", "7z"),
        ("a.tif", b"II*\0", "damaged"),
    ],
)
def test_a_format_that_cannot_be_opened_is_named(name, content, words):
    Path(name).write_bytes(content + b"\7" * 99)
    with pytest.raises(InputError, match=words):
        image(name)


def test_json_that_is_nested_without_end_is_refused():
    Path("a.geojson").write_text('{"type": "Polygon", "coordinates": ' + "[" * 10**5 + "]" * 10**5 + "}")
    for role in ("mask", "truth", "area"):
        with pytest.raises(InputError, match="nested too deeply"):
            hcdjax.open_scene(write("a.tif", OTHER), "a.tif", **{role: "a.geojson"})
    with pytest.raises(InputError, match="no STAC item"):
        image("a.geojson")
