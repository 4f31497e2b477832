"""Tiles, patterns, netCDF, addresses and objects in memory read as the same pixels in the same place."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from rasterio.crs import CRS
from rasterio.warp import transform

from hcdjax import InputError, open_scene
from hcdjax.data.formats.gdal import decoded_once
from hcdjax.outputs.report.pictures import draw, side_by_side
from hcdjax.runs.detection import Maps
from hcdjax.runs.inputs import reopen
from hcdjax.tiling.window import Window
from tests.data.ground import BANDS, CLOUD, COLS, OTHER, ROWS, H, W, assert_reads, at, filled, serving, write
from tests.helpers import UTM

IMAGE = BANDS[..., :3]
XS = (at() @ (np.arange(W) + 0.5, np.zeros(W)))[0]
YS = (at() @ (np.zeros(H), np.arange(H) + 0.5))[1]


def image(source, **reading):
    return open_scene(write("other.tiff", OTHER), source, **reading).after


@pytest.mark.parametrize("overlap", [0, 14])
@pytest.mark.parametrize("split", [False, True], ids=["whole", "by band"])
def test_tiles_are_joined(overlap, split):
    for row, col in ((24, 30), (0, 0), (0, 30)):
        tile = IMAGE[row : row + 24 + overlap, col : col + 30 + overlap].copy()
        tile[24:, :, :] = 0 if (row, col) == (0, 30) else tile[24:]  # An untagged collar hides nothing.
        for name, values in zip(("B2", "B3", "B10"), tile.transpose(2, 0, 1), strict=True) if split else [("", tile)]:
            write(f"t/{name}-{row:010}-{col:010}.tif", values, transform=at(row, col))
    missing = (ROWS >= 24) & (COLS < 30) & ((24 + overlap <= ROWS) | (30 + overlap <= COLS))
    for source in ("t", "t/*.tif"):
        assert_reads(image(source), IMAGE, missing)


def test_tiles_of_one_band_are_no_bands_and_cropped_bands_are_no_tiles():
    left, right = write("west.tif", OTHER[:, :30]), write("east.tif", OTHER[:, 30:], transform=at(0, 30))
    assert_reads(open_scene(write("a.tif", IMAGE), [left, right]).after, OTHER)
    assert_reads(image([write("x.tif", IMAGE[..., 0]), write("y.tif", IMAGE[:40, :, 1])]), IMAGE[..., :2], ROWS >= 40)
    with pytest.raises(InputError, match="differ in their bands"):
        image([left, write("c.tif", IMAGE[:, 30:], transform=at(0, 30))])


def test_patterns_sort_as_people_count_and_take_folders_as_written():
    for i, name in enumerate(["band2", "band10", "band11"]):
        write(f"a [1], b/{name}.TIF", IMAGE[..., i])
    Path("a [1], b/band2.TIF.aux.xml").write_text("<PAMDataset/>")
    assert_reads(image("a [1], b/band*"), IMAGE)
    assert_reads(image("a [1], b/band2.TIF,a [1], b/band1?.tif"), IMAGE)
    with pytest.raises(InputError, match="no file that matches"):
        image("nothing*.tif")
    write("d/20210702_VV.tif", OTHER), write("d/20210714_VV.tif", OTHER)
    with pytest.raises(InputError, match="several dates"):
        image("d/*.tif")


def test_each_band_has_its_own_no_data_value():
    files = [
        write(f"{tag}.tif", filled(OTHER, tag, CLOUD & where)) for tag, where in ((2999, COLS < 30), (3001, COLS > 30))
    ]
    bands = "".join(
        f'<VRTRasterBand dataType="UInt16"><NoDataValue>{file[:4]}</NoDataValue><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{file}</SourceFilename></SimpleSource></VRTRasterBand>'
        for file in files
    )
    Path("a.vrt").write_text(f'<VRTDataset rasterXSize="{W}" rasterYSize="{H}">{bands}</VRTDataset>')
    assert_reads(image("a.vrt", download=False), np.dstack([OTHER] * 2), CLOUD | np.isin(OTHER, (2999, 3001)))


@pytest.mark.parametrize("bands", [1, 3])
def test_a_thumbnail_does_not_hide_the_mask(bands):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(write("a.tif", IMAGE[..., :bands]), "r+") as file:
        file.write_mask(~CLOUD)
    tifffile.imwrite("a.tif", np.zeros((8, 10, 3), "u1"), append="force")
    assert_reads(image("a.tif"), IMAGE[..., :bands], CLOUD)


def cube(values=IMAGE, **attributes):
    crs = xr.Variable((), 0, {"crs_wkt": CRS.from_user_input(UTM["crs"]).to_wkt(), "GeoTransform": "0 1 0 0 0 1"})
    coords = {"band": ["B02", "B03", "B04"], "y": YS, "x": XS, "spatial_ref": crs}
    array = xr.DataArray(values, coords, ("y", "x", "band"), attrs={"grid_mapping": "spatial_ref", **attributes})
    for axis in "xy":
        array[axis].attrs = {"standard_name": f"projection_{axis}_coordinate", "units": "m"}
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x.transpose("band", "x", "y").expand_dims(time=[np.datetime64("2021-07-14", "ns")]),
        lambda x: x.isel(y=slice(None, None, -1)),
        lambda x: x.drop_vars("spatial_ref").assign_attrs(crs="epsg:32633"),
        lambda x: xr.Dataset({band: x.sel(band=band, drop=True) for band in x.band.values}),
        lambda x: [x[:, :25], x[:, 25:]],
        lambda x: [x[..., i] for i in range(3)],
    ],
)
@pytest.mark.parametrize("fill", ["_FillValue", "nodata"])
def test_xarray(form, fill):
    raster = image(form(cube(filled(IMAGE, 3, CLOUD), **{fill: 3})), after_bands=["B04", "B02"])
    assert_allclose(raster.read(), filled(np.float32(IMAGE[..., [2, 0]]), np.nan), rtol=1e-6)
    assert not raster.warnings


def test_xarray_keeps_its_place_when_sliced_and_is_not_imported():
    grid = open_scene(cube()[5:, 7:], OTHER[5:, 7:]).grid
    assert (grid.crs, grid.transform) == (UTM["crs"], at(5, 7))
    corners = cube(spec="a stack", transform=at()).assign_coords(x=XS - 5, y=YS + 5, spatial_ref=0, epsg=32633)
    assert open_scene(corners, OTHER).grid.transform == at()
    with pytest.raises(InputError, match="Choose one date"):
        image(cube().expand_dims(time=2))
    check = "import sys, hcdjax.data.scene; sys.exit('xarray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_a_list_of_masked_arrays():
    bands = [np.ma.array(IMAGE[..., i], mask=CLOUD & (i == 1)) for i in range(3)]
    assert_reads(image(bands), IMAGE, CLOUD)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf(kind):
    data = xr.Dataset(
        {band: cube(filled(np.float32(IMAGE), np.nan)).sel(band=band, drop=True) for band in cube().band.values}
    )
    packed = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": 7}
    data.assign(AOT=data["B02"]).to_netcdf("a.nc", format=kind, encoding={"B03": packed})
    assert_reads(image("a.nc"), IMAGE, CLOUD)
    assert_reads(image("a.nc:B04,b03"), IMAGE[..., [2, 1]], CLOUD)
    with pytest.raises(InputError, match="Did you mean 'B02'"):
        image("a.nc:B02x")
    data.rename(B02="before", B03="after").to_netcdf("b.nc", format=kind)
    with pytest.raises(InputError, match=r"Name one or more, as in b\.nc:before"):
        image("b.nc")


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("west", [9, 351])
def test_netcdf_in_bare_degrees(order, west):
    coords = {"lat": 40 - (np.arange(H) + 0.5) / 1000, "lon": west + (np.arange(W) + 0.5) / 1000}
    array = xr.DataArray(np.float32(OTHER), coords, ("lat", "lon"), name="nir")[::-1].transpose(*order)
    array.lat.attrs["units"], array.lon.attrs["units"] = "degrees_north", "degrees_east"
    array.to_netcdf("a.nc")
    grid = Affine(1e-3, 0, (west + 180) % 360 - 180 + 0.01, 0, -1e-3, 40)
    before = write("b.tif", IMAGE[:, 10:], crs="EPSG:4326", transform=grid)
    for source in ("a.nc", array):
        assert_allclose(open_scene(before, source).after.read()[..., 0], OTHER[:, 10:], rtol=1e-5)


def test_netcdf_with_plain_coordinates_or_none_is_not_upside_down():
    array = xr.DataArray(np.float32(OTHER), dims=("y", "x"), name="v")
    array.to_netcdf("none.nc")
    assert_reads(image('NETCDF:"none.nc":v'), OTHER)
    array.assign_coords(y=YS, x=XS)[4:].to_netcdf("plain.nc")
    assert_reads(image("plain.nc"), OTHER[4:])
    cube().drop_vars("band").to_dataset(name="v").to_netcdf("last.nc")
    assert_reads(image("last.nc"), IMAGE)
    xr.DataArray(np.float32(IMAGE), dims=("lat", "lon", "band"), name="v").to_netcdf("bare.nc")
    assert_reads(image("bare.nc"), IMAGE)


@pytest.mark.parametrize("order", [1, -1])
def test_netcdf_lies_on_its_coordinates_whatever_its_old_transform_says(order):
    array = cube()[5:, 7:].drop_vars("band").transpose("band", ...)[:, ::order]
    array.spatial_ref.attrs["GeoTransform"] = " ".join(map(str, at().to_gdal()))
    array.to_dataset(name="v").to_netcdf("a.nc")
    scene = open_scene("a.nc", OTHER[5:, 7:])
    assert scene.grid.transform == at(5, 7)
    assert_reads(scene.before, IMAGE[5:, 7:])


def test_dates_in_a_variable_are_no_bands():
    times = np.array(["2021-07-02", "2021-07-14", "2021-07-26"], "datetime64[ns]")
    cube().rename(band="time").assign_coords(time=times).transpose("time", ...).to_dataset(name="vv").to_netcdf("a.nc")
    with pytest.raises(InputError, match="holds 3 dates"):
        image("a.nc:vv")
    assert_reads(image("a.nc:vv", after_bands=[2]), IMAGE[..., 1])


def dated():
    """Three dates of three bands and a mask. The second shows the image."""
    times = np.array(["2021-07-02T10:10", "2021-07-14T10:20", "2021-07-26T10:10"], "datetime64[ns]")
    layers = {"B02": IMAGE[..., 0], "B03": IMAGE[..., 1], "B04": IMAGE[..., 2], "SCL": np.where(CLOUD, 9, 4)}
    variables = {key: (("time", "y", "x"), np.float32([OTHER, x, OTHER]), cube().attrs) for key, x in layers.items()}
    return xr.Dataset(variables, {"time": times, **cube().drop_vars("band").coords})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("store", ["a.nc", "2.zarr", "3.zarr"])
def test_one_date_of_a_cube(store):
    packed = {"B03": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": 7}}
    if store == "a.nc":
        dated().to_netcdf(store, encoding=packed)
    else:
        dated().to_zarr(store, zarr_format=int(store[0]), encoding=packed)
    assert_reads(raster := image(f"{store}@2021-07-14"), IMAGE, CLOUD)
    assert (raster.grid.transform, raster.warnings) == (at(), ())
    assert open_scene(f"{store}@2021-07-14", OTHER).grid.crs == UTM["crs"]
    for source in (f"{store}@20210714:B04,B02,SCL", f"{store}:B04,B02,SCL@2021-07-14T10:20"):
        assert_reads(reopen(open_scene("other.tiff", source).recipe).after, IMAGE[..., [2, 0]], CLOUD)
    assert "Add ,SCL" in image(f"{store}:B04@2021-07-14").warnings[0]
    for source in (store, f"{store}@2021-07-15", f"{store}@2021-07"):
        with pytest.raises(InputError, match=f"2021-07-02, 2021-07-14, 2021-07-26. Choose .*{store}@2021-07-02"):
            image(source)


def test_dates_in_memory_are_listed():
    for source in (dated(), dated().B02, dated().B02.rename(x="a", y="b")):
        with pytest.raises(InputError, match=r'2021-07-14, 2021-07-26.*\.sel\(time="2021-07-02"\)'):
            image(source)
    assert_reads(image(dated().sel(time="2021-07-14")), IMAGE, CLOUD)
    with pytest.raises(InputError, match="2 images of 2021-07-14"):
        image(dated().isel(time=[1, 1]))
    with pytest.raises(InputError, match="has no dates"):
        image(write("a.tif", IMAGE) + "@2021-07-14")


@pytest.mark.parametrize("bands", [1, 3])
def test_zarr_as_gdal_writes_it(bands):
    holes, tag = (CLOUD, 3000) if bands == 1 else (False, None)  # It cannot tag several bands.
    values = IMAGE[..., :bands] | 1
    scene = open_scene(write("a.zarr", filled(values, 3000) if tag else values, driver="Zarr", nodata=tag), OTHER)
    assert_reads(scene.before, values, holes)
    assert (scene.grid.crs, scene.grid.transform) == (UTM["crs"], at())


def test_a_grid_mapping_without_wkt():
    parameters = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": 15,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 500000.0,
        "false_northing": 0.0,
        "semi_major_axis": 6378137.0,
        "inverse_flattening": 298.257223563,
    }
    crs = open_scene(cube().assign_coords(spatial_ref=xr.Variable((), 0, parameters)), OTHER).grid.crs
    assert_allclose(transform(crs, UTM["crs"], XS[:1], YS[:1]), [XS[:1], YS[:1]], rtol=0, atol=0.01)


@pytest.mark.parametrize("former", [False, True])
def test_a_rotated_array_lies_where_its_coordinates_say(former):
    turned = at() @ Affine.rotation(30)
    xs, ys = turned @ (COLS + 0.5, ROWS + 0.5)
    places = {"x": xs[0], "y": ys[:, 0]} if former else {"xc": (("y", "x"), xs), "yc": (("y", "x"), ys)}
    array = cube().drop_vars(["x", "y"]).assign_coords(places)
    array.spatial_ref.attrs["GeoTransform"] = " ".join(map(str, turned.to_gdal()))
    grid = open_scene(array[8:, 10::2], OTHER[8:, 10::2]).grid
    assert grid.transform.almost_equals(turned @ Affine.translation(9.5, 8) @ Affine.scale(2, 1))


@pytest.mark.parametrize(("suffix", "orientation"), [*(("jpg", i) for i in range(1, 9)), ("png", 6), ("tif", 8)])
def test_a_picture_is_read_as_viewers_show_it(suffix, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray((IMAGE // 20).astype("u1")).save(f"a.{suffix}", exif=exif, subsampling=0)
    shown = np.asarray(ImageOps.exif_transpose(Image.open(f"a.{suffix}")))
    raster = open_scene(shown[..., 0] // 2, f"a.{suffix}").after
    assert_allclose(raster.read(), shown, atol=8 * (suffix == "jpg"))


def test_an_address_is_read_only_within_the_area_and_keeps_its_secret():
    values = np.random.default_rng(0).integers(3000, 4000, (2048, 2048), "uint16")
    content = Path(write("a.tif", values, driver="COG", blocksize=256, overviews="none")).read_bytes()
    area = [*at() @ (700, 740), *at() @ (750, 700)]
    with serving(lambda path: (200, content) if path == "/a.tif?key=se,cret" else (404, b"")) as (site, requests):
        scene = open_scene(write("b.tif", values.T), f"{site}/a.tif?key=se,cret", area=area)
        assert_reads(scene.after, values[700:740, 700:750])
        assert sum(requests) < len(content) / 10
        assert "cret" not in scene.after.name + scene.name
        with pytest.raises(InputError, match="404"):
            image(f"{site}/b.tif")


def vrt(path, source):
    band = f'<VRTRasterBand dataType="UInt16"><SimpleSource><SourceFilename>{source}</SourceFilename></SimpleSource>'
    Path(path).write_text(f'<VRTDataset rasterXSize="{W}" rasterYSize="{H}">{band}</VRTRasterBand></VRTDataset>')
    return path


def test_nodownload_means_no_network():
    content = Path(write("a.tif", IMAGE[..., 0])).read_bytes()
    with serving(lambda path: (200, content) if path == "/a.tif" else (404, b"")) as (site, requests):
        Path("wms.xml").write_text(f"<GDAL_WMTS><GetCapabilitiesUrl>{site}/c</GetCapabilitiesUrl></GDAL_WMTS>")
        sources = [
            f"{site}/a.tif",
            vrt("curl.vrt", f"/vsicurl/{site}/a.tif"),
            vrt("plain.vrt", f"{site}/a.tif"),
            vrt("nested.tif", "plain.vrt"),
            vrt("service.vrt", "wms.xml"),
            "wms.xml",
        ]
        for source in sources:
            for reading in ({"after": source}, {"after": "a.tif", "mask": source}):
                with pytest.raises(InputError, match="--nodownload forbids"):
                    open_scene(OTHER, **reading, download=False)
        assert not requests
        assert_reads(image("curl.vrt"), IMAGE[..., 0])


def test_each_block_is_decoded_once(monkeypatch):
    monkeypatch.setattr("hcdjax.data.formats.gdal.HELD_BYTES", 10)
    values, decoded = np.random.default_rng(0).integers(0, 9999, (700, 900, 2), "uint16"), []
    read = decoded_once(lambda at: decoded.append(at) or values[at.slices], (700, 900), (320, 320))
    for window in (Window(310, 5, 20, 30), Window(0, 0, 700, 900), Window(100, 300, 600, 600)):
        assert_array_equal(read(window), values[window.slices], strict=True)
        assert len(decoded) == (2 if window.height == 20 else 9)


def test_the_overview_of_a_south_up_raster_is_not_mirrored():
    def overview(order, transform):
        scene = open_scene(
            *(write(f"{order}{i}.tif", x[::order], transform=transform) for i, x in enumerate((OTHER, IMAGE)))
        )
        scores = np.float32(CLOUD[::order])
        return np.asarray(side_by_side(draw(scene, Maps(scores, 0.5, np.zeros(1), {}))))

    assert_array_equal(overview(-1, at(H) @ Affine.scale(1, -1)), overview(1, at()))
