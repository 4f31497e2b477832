"""Every way of storing an image reads as the same pixels, or fails with a message."""

import struct

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import scipy.io
import tifffile
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

import hcdjax
from hcdjax.data.reading.opening import Opener
from hcdjax.scaling import fit_scaling
from tests.helpers import UTM, write_raster

NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 50, 5)), (3, 3, 0))
IMAGE = np.interp(NOISE, (NOISE.min(), NOISE.max()), (1, 120)).astype(np.uint8)
RGB, FIRST = IMAGE[..., :3], np.moveaxis(IMAGE, -1, 0)
HOLE = np.zeros((40, 50), bool)
HOLE[10:20, 15:30] = True
open_raster = Opener().raster


def gdal(values=IMAGE, **profile):
    return lambda path: write_raster(path, values, **profile)


def mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["image"] = IMAGE.T


def pages(path):
    with tifffile.TiffWriter(path) as file:
        for band in FIRST:
            file.write(band, metadata=None)


STACKS = {
    **{f"{kind}.tif": gdal(compress=kind) for kind in ("lzw", "deflate", "zstd", "packbits", "lerc")},
    **{
        f"{kind}.tif": gdal(IMAGE.astype(kind)) for kind in ("int8", "int16", "uint32", "int64", "float64", "complex64")
    },
    "tiled.tif": gdal(tiled=True, blockxsize=16, blockysize=16, interleave="band", bigtiff="yes"),
    "cog.tif": gdal(driver="COG", overview_count=1),
    "UPPER.TIF": gdal(),
    "a file, with é and 图.tif": gdal(),
    "lossless.jp2": gdal(driver="JP2OpenJPEG", quality=100, reversible=True),
    **{f"{kind}.img": gdal(driver="ENVI", interleave=kind) for kind in ("bsq", "bil", "bip")},
    "plain.tif": lambda path: tifffile.imwrite(path, IMAGE),
    "first.tif": lambda path: tifffile.imwrite(path, FIRST),
    "imagej.tif": lambda path: tifffile.imwrite(path, FIRST, imagej=True),
    "matlab.tif": pages,
    "last.npy": lambda path: np.save(path, IMAGE),
    "first.npy": lambda path: np.save(path, FIRST),
    "five.MAT": lambda path: scipy.io.savemat(path, {"image": IMAGE, "note": 3}, appendmat=False),
    "seven.mat": mat_73,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", STACKS)
def test_formats(name, tmp_path):
    STACKS[name](tmp_path / name)
    assert_array_equal(open_raster(str(tmp_path / name)).read(), IMAGE)


@pytest.mark.parametrize(("name", "error"), [("a.png", 0), ("a.BMP", 0), ("a.jpg", 6)])
def test_pictures(name, error, tmp_path):
    Image.fromarray(RGB).save(tmp_path / name, quality=100, subsampling=0)
    assert_allclose(open_raster(tmp_path / name).read(), RGB, atol=error)


def test_envi_by_its_header_vrt_and_mat_variable(tmp_path):
    write_raster(tmp_path / "scene.dat", IMAGE, "ENVI")
    rasterio.shutil.copy(tmp_path / "scene.dat", tmp_path / "scene.vrt", "VRT")
    scipy.io.savemat(tmp_path / "two.mat", {"t1": RGB, "t2": IMAGE})
    for name in ("scene.hdr", "scene.vrt", "two.mat:t2"):
        assert_array_equal(open_raster(f"{tmp_path}/{name}").read(), IMAGE)
    with pytest.raises(hcdjax.InputError, match=r"Name one, as in two\.mat:t1"):
        open_raster(tmp_path / "two.mat")


def test_band_files_at_mixed_resolutions_and_selection(tmp_path):
    ramp = np.add.outer(np.arange(40.0), np.arange(50.0))
    coarse = {"transform": UTM["transform"] @ Affine.scale(2)}
    files = (
        write_raster(tmp_path / "20, m.tif", ramp[::2, ::2] + 1, **coarse),
        write_raster(tmp_path / "10.tif", RGB),
    )
    scene = hcdjax.open_scene(f"{files[0]}, {files[1]}", files[1], before_bands=[4, 1])
    assert_allclose(scene.before.read()[2:-2, 2:-2], np.dstack([RGB[..., 2], ramp])[2:-2, 2:-2], atol=1e-4)


def with_mask(path, internal):
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal),
        rasterio.open(write_raster(path, IMAGE), "r+") as file,
    ):
        file.write_mask(~HOLE)


def with_alpha(path, bands):
    with rasterio.open(write_raster(path, np.dstack([IMAGE[..., :bands], 255 * ~HOLE]).astype("uint16")), "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]


def filled(value, dtype="float32", **profile):
    return gdal(np.where(HOLE[..., None], value, IMAGE.astype(dtype)), **profile)


GAPS = {
    "-9999": filled(-9999, "int16", nodata=-9999),
    "0": filled(0, "uint8", nodata=0),
    "-3.4e38": filled(-3.4e38, nodata=-3.4e38),
    "nan": filled(np.nan),
    "inf": filled(-np.inf),
    "internal mask": lambda path: with_mask(path, True),
    "sidecar mask": lambda path: with_mask(path, False),
    **{f"alpha after {n}": lambda path, n=n: with_alpha(path, n) for n in (1, 3, 5)},
}


@pytest.mark.parametrize("kind", GAPS)
def test_no_data(kind, tmp_path):
    GAPS[kind](tmp_path / "a.tif")
    before, _, valid = hcdjax.open_scene(tmp_path / "a.tif", RGB).read()
    assert_array_equal(valid, ~HOLE)
    assert_array_equal(before, IMAGE[..., : before.shape[2]] * ~HOLE[..., None])


def test_a_fourth_band_is_not_taken_for_alpha(tmp_path):
    assert_array_equal(open_raster(write_raster(tmp_path / "a.tif", IMAGE[..., :4])).read(), IMAGE[..., :4])


def test_an_undeclared_border_is_no_data_but_a_dark_lake_is_not():
    swath = np.add.outer(np.arange(40), np.arange(50)) > 20
    scene = hcdjax.open_scene(IMAGE * (swath & ~HOLE)[..., None], RGB)
    assert_array_equal(scene.read().valid, swath)
    assert "constant border" in scene.before.warnings[0]
    assert hcdjax.open_scene(IMAGE * swath[..., None], RGB, nodata=np.nan).read().valid.all()


def test_repeated_and_constant_bands_are_dropped():
    grey = IMAGE.reshape(-1, 5)[:, :1].astype(np.float32)
    padded = np.hstack([0 * grey, grey, grey, 0.3 * grey - 70])
    assert_array_equal(fit_scaling(padded, "before")(padded), fit_scaling(grey, "before")(grey))


@pytest.mark.parametrize("kind", ["clip", "standard"])
def test_radar_scales_alike_as_intensity_and_decibels(kind):
    rng = np.random.default_rng(0)
    intensity = rng.lognormal(0, 0.8, (9000, 1)) * rng.gamma(4, size=(9000, 1))
    linear, decibels, offset = (
        fit_scaling(x, "after", kind)(x)[:, 0] for x in (intensity, 10 * np.log10(intensity), 3 * intensity - 50)
    )
    assert np.corrcoef(linear, decibels)[0, 1] > 0.99
    assert_allclose(linear, offset, atol=1e-4)


def truncated(write):
    def cut_short(path):
        write(path)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    return cut_short


def absurd(path):
    Image.fromarray(RGB).save(path)
    path.write_bytes(path.read_bytes()[:18] + struct.pack("<ii", 60_000, 60_000) + path.read_bytes()[26:])


BAD = {
    "missing.tif": (lambda path: None, "no file"),
    "empty.tif": (lambda path: path.touch(), "is empty"),
    "folder.tif": (lambda path: path.mkdir(), "is a folder"),
    "text.tif": (lambda path: path.write_text("<html>Not found</html>"), "not an image"),
    "text.mat": (lambda path: path.write_text("<html>Not found</html>"), "not an image"),
    "short.tif": (truncated(gdal()), "truncated"),
    "short.img": (truncated(gdal(driver="ENVI")), "truncated"),
    "short.png": (truncated(Image.fromarray(RGB).save), "truncated"),
    "short.jpg": (truncated(lambda path: Image.fromarray(RGB).save(path, quality=100)), "truncated"),
    "short.npy": (truncated(STACKS["last.npy"]), "truncated"),
    "line.npy": (lambda path: np.save(path, np.ones(5)), "An image is numbers"),
    "blank.tif": (gdal(0 * IMAGE, nodata=0), "all no data"),
    "absurd.bmp": (absurd, "The limit is|damaged"),
    "absurd.vrt": (
        lambda path: path.write_text(
            '<VRTDataset rasterXSize="900000" rasterYSize="900000"><VRTRasterBand/></VRTDataset>'
        ),
        "The limit is 2,000,000,000 pixels",
    ),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_files_name_their_fault(name, tmp_path):
    write, message = BAD[name]
    write(tmp_path / name)
    with pytest.raises(hcdjax.InputError, match=message):
        hcdjax.detect(tmp_path / name, RGB)


@pytest.mark.parametrize(
    ("name", "shape", "valid"),
    [
        ("rgb-byte-tenth.tif", (71, 79, 3), 0.68),
        ("float_raster_with_nodata.tif", (12, 13, 1), None),
        ("RGBA.uint16.tif", (411, 634, 3), 0.49),
        ("goes.tif", (542, 542, 3), 0.78),
        ("cogeo.tif", (1024, 1024, 3), None),
        ("RGB2.byte.tif", (718, 791, 3), None),
        ("rgb_deflate.tif", (718, 791, 3), None),
        ("rotated.tif", (15, 10, 1), None),
        ("T16TFM_20220412T162841_B04.jp2", (128, 128, 1), 1),
        ("32UME_20180418T104021_53_928425_7_503876_20m.tif", (60, 60, 6), 1),
    ],
)
def test_public_files_read_as_gdal_masks_them(rasters, name, shape, valid):
    values = open_raster(rasters / name).read()
    with rasterio.open(rasters / name) as file:
        assert_array_equal(np.isfinite(values).all(axis=-1), file.dataset_mask() > 0)
    assert values.shape == shape
    assert valid is None or np.isfinite(values).mean() == pytest.approx(valid, abs=0.02)


def test_public_mat_files(rasters):
    assert open_raster(rasters / "test3dmatrix_7.4_GLNX86.mat").read().size == 24
    assert open_raster(rasters / "testhdf5_7.4_GLNX86.mat").shape == (1, 9, 1)
