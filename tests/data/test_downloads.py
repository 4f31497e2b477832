"""A download is read by the words in its files' names, whoever has renamed them."""

import os
import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from hcdjax import InputError, open_scene
from tests.data.ground import (
    BANDS,
    CLOUD,
    OTHER,
    PATCH,
    POWER,
    H,
    W,
    assert_reads,
    at,
    coded,
    filled,
    outlines,
    pack,
    paletted,
    write,
)
from tests.data.test_products import gml, image
from tests.helpers import UTM

IMAGE = BANDS[..., :3]
SCL, FMASK = coded([4, 5, 6], [3, 8, 9, 10], "u1"), coded([0, 64], [66, 72], "u1")
QA_PIXEL, PICTURE = coded([21824], [22280, 23888]), (IMAGE // 20).astype("u1")
REAL = Path(os.environ.get("HCDJAX_DATA_DIR", "../shared/data")).absolute().parent / "products"
OLD_S2 = "s/GRANULE/S2A_OPER_MSI_L1C_TL_MPS__20160717T125454_A005581_T33TUL_N02.04"


def lay_out(pattern, names, mask=None, values=None, others=()):
    for i, name in enumerate(names.split()):
        write(pattern.format(name), IMAGE[..., i])
    if mask:
        write(pattern.format(mask), values)
    for name in others:
        write(pattern.format(name), PICTURE if re.search("TCI|PVI|visual|rgb|thumb", name) else OTHER, scale=2)


@pytest.mark.parametrize(
    ("pattern", "names", "mask", "values", "others"),
    [
        ("d/{}.tif", "B02 B03 B04", "SCL", SCL, ("B01", "TCI", "L2A_PVI", "WVP", "AOT", "CLD_20m", "SNW_20m")),
        ("d/{}.tif", "blue green red", "scl", SCL, ("visual", "thumbnail", "aot")),
        ("d/{}.jp2", "R10m/B02 R10m/B03 R10m/B04", "R10m/SCL", SCL, ("R20m/B02", "qi/MSK_DETFOO_B02", "preview")),
        ("d/HLSS30.020_{}_doy2021195_aid0001_32N.tif", "B02 B03 B04", "Fmask", FMASK, ("B09", "SZA")),
        ("d/L08.002_{}_CU_doy2021195_aid0001.tif", "SR_B2 SR_B3 SR_B4", "QA_PIXEL", QA_PIXEL, ("ST_B10", "QA_RADSAT")),
        ("d/LC08_193032_20210714.{}.tif", "SR_B2 SR_B3 SR_B4", "QA_PIXEL", QA_PIXEL, ("SR_QA_AEROSOL",)),
        ("d/red_river_{}_clip.tif", "B2 B3 B4", "QA_PIXEL", QA_PIXEL, ("GM_B2", "browse", "rgb")),
        ("d/ga_ls8c_2021-07-14_final_{}.tif", "band02 band03 band04", "fmask", coded([1], [2, 3], "u1"), ()),
        ("d/2021-07-14_Sentinel-2_L2A_{}_(Raw).tiff", "B02 B03 B04", "SCL", SCL, ()),
        ("d/T33TUL_{}.tif", "B02_blue B03_green B04_red", "SCL", SCL, ()),
        ("d/T33TUL.{}.tif", "B2 B3 B4", "MSK_CLASSI_CIRRUS", CLOUD.astype("u1"), ("TCI_R", "MSK_SNWPRB")),
        ("d/scene_{}.tif", "B2 B3 B4", "cloud_mask", CLOUD.astype("u1"), ("QL_SWIR",)),
        ("d/scene_{}.tif", "B2 B3 B4", "mask", CLOUD.astype("u1"), ("dem",)),
    ],
)
def test_renamed_downloads(pattern, names, mask, values, others):
    lay_out(pattern, names, mask, values, others)
    for source in ("d", pack("d.zip", "d"), f"d:*{Path(pattern).suffix}"):
        assert_reads(raster := image(source), IMAGE, CLOUD)
        assert len(raster.warnings) == (mask in ("mask", "cloud_mask"))


@pytest.mark.parametrize(
    "others",
    [["ndvi.tif", "notes/mine.tif"], ["z_20210724_B2.tif", "z_20210724_B3.tif", "z_20210724_QA_PIXEL.tif"]],
)
@pytest.mark.parametrize("prefix", ["a_20210714_", "LC08_20210714_", "x/"])
def test_the_advice_gives_the_right_image(prefix, others):
    lay_out(f"d/{prefix}{{}}.tif", "B2 B3 B4", "QA_PIXEL", QA_PIXEL)
    others = [f"y/{name}" for name in others]
    for name in others:
        write(f"d/{name}", OTHER)
    try:
        raster = image("d")
        said = raster.warnings[0]
    except InputError as error:
        said = str(error)
        raster = image(re.search(r"as in (d:\S+)$", said)[1])
    assert re.search(r"ndvi\.tif|several|z_20210724_B2", said)
    assert_reads(raster, IMAGE, CLOUD)


def test_radar_in_a_folder_that_is_named_after_an_optical_tile():
    write("T33TUL/VV.tif", POWER[..., 0]), write("T33TUL/VH.tif", POWER[..., 1])
    assert_reads(raster := image("T33TUL"), POWER)
    assert not raster.warnings


def test_two_undated_products_of_one_place_are_not_joined():
    for folder in ("before", "after"):
        lay_out(f"d/{folder}/{{}}.tif", "B02 B03 B04", "SCL", SCL)
    with pytest.raises(InputError, match=r"several images of one place.*d:after/\*"):
        image("d")


@pytest.mark.parametrize(
    "source",
    [
        "p.SAFE/GRANULE/g/IMG_DATA/R10m/*_B0?_10m.jp2",
        "p.SAFE/GRANULE/g/IMG_DATA/R10m",
        "p.SAFE:*B0[234]_10m.jp2",
        "p.zip:*B02_10m.jp2,*B03_10m.jp2,*B04_10m.jp2",
        ",".join(f"p.SAFE/GRANULE/g/IMG_DATA/R10m/T33TUL_B0{i}_10m.jp2" for i in (2, 3, 4)),
        "tile",
    ],
)
def test_the_offset_applies_however_the_bands_are_named(source):
    for i in range(3):
        for path in (f"p.SAFE/GRANULE/g/IMG_DATA/R10m/T33TUL_B0{i + 2}_10m.jp2", f"tile/B0{i + 2}.jp2"):
            write(path, filled(IMAGE[..., i], 0))
    Path("p.SAFE/MTD_MSIL2A.xml").write_text('<BOA_ADD_OFFSET band_id="0">-1000</BOA_ADD_OFFSET>')
    Path("tile/metadata.xml").write_text("<TILE_ID>S2A_OPER_MSI_L2A_TL_S2RP_20230203T120918_T33TUL_N05.00</TILE_ID>")
    pack("p.zip", "p.SAFE")
    assert_reads(image(source), IMAGE - 1000.0, CLOUD)


def test_a_header_further_up_is_not_of_the_file():
    Path("MTD_MSIL2A.xml").write_text('<BOA_ADD_OFFSET band_id="0">-1000</BOA_ADD_OFFSET>')
    assert_reads(image(write("export/T33TUL_B02.tif", IMAGE[..., 0])), IMAGE[..., 0])


def test_cloud_polygons_of_2016():
    lay_out(f"{OLD_S2}/IMG_DATA/S2A_OPER_MSI_L1C_TL_MPS__20160717T125454_A005581_T33TUL_{{}}.jp2", "B02 B03 B04")
    write(f"{OLD_S2}/QI_DATA/S2A_OPER_PVI_L1C_TL_MPS__20160717T125454_A005581_T33TUL.jp2", PICTURE, scale=6)
    clouds = f"{OLD_S2}/QI_DATA/S2A_OPER_MSK_CLOUDS_MPS__20160717T125454_A005581_T33TUL_B00_MSIL1C.gml"
    Path(clouds).write_text(gml(outlines(crs=UTM["crs"])))
    assert_reads(image("s"), IMAGE, CLOUD)
    for mask in (clouds, "s", pack("s.zip", "s") + ":*CLOUDS*"):
        assert_array_equal(open_scene(write("a.tif", OTHER), IMAGE, mask=mask).read().valid, ~CLOUD)


def planet(stem, rows=np.s_[:]):
    udm = np.dstack([~CLOUD, PATCH == 1, PATCH == 2, PATCH == 3, 0 * PATCH, PATCH == 4, 90 + 0 * PATCH, 0 * PATCH])
    place = at(rows.start or 0)
    write(f"{stem}_AnalyticMS_SR_clip.tif", BANDS[rows, :, :4], transform=place)
    write(f"{stem}_Visual_clip.tif", PICTURE[rows], transform=place)
    write(f"{stem}_AnalyticMS_DN_udm_clip.tif", np.zeros((H, W), "u1")[rows], transform=place)
    return write(f"{stem}_udm2_clip.tif", udm[rows].astype("u1"), transform=place)


def test_planetscope():
    udm2 = planet("one/PSScene/20210714_101031_42_2414_3B")
    planet("two/20210714_101031_42_2414_3B", np.s_[:30]), planet("two/20210714_101033_61_2414_3B", np.s_[20:])
    for source in ("one", pack("order.zip", "two"), f"{udm2.replace('udm2', 'AnalyticMS_SR')},{udm2}"):
        assert_reads(raster := image(source), BANDS[..., :4], CLOUD)
        assert not raster.warnings
    assert_array_equal(open_scene(OTHER, IMAGE, mask=udm2).read().valid, ~CLOUD)
    write(udm2.replace("udm2", "AnalyticMS"), BANDS[..., 4:8])
    with pytest.raises(InputError, match="several images of one place"):
        image("one")


@pytest.mark.parametrize("kind", ["GCOV", "GSLC"])
def test_nisar(kind):
    with h5py.File("NISAR_L2.h5", "w") as file:
        for frequency, step in (("A", 1), ("B", 2)):
            group, values = file.create_group(f"science/LSAR/{kind}/grids/frequency{frequency}"), POWER[::step, ::step]
            for i, key in enumerate(("HH", "HV")):
                stored = values[..., i] * (1 if kind == "GCOV" else np.complex64(1j))
                group.create_dataset(key * (1 + (kind == "GCOV")), data=stored, chunks=(16, 16))
            group["HHHV"], group["numberOfLooks"] = values[..., 0] * 1j, values[..., 1]
            group["mask"] = coded([1, 2, 3], [0, 255], "u1")[::step, ::step]
            group["xCoordinates"] = 400_000 + 10 * step * (np.arange(W // step) + 0.5)
            group["yCoordinates"] = 5_000_000 - 10 * step * (np.arange(H // step) + 0.5)
            group["projection"] = 32633
    assert_reads(raster := image("NISAR_L2.h5"), POWER, CLOUD)
    assert (raster.grid.crs, raster.grid.transform, raster.warnings) == (UTM["crs"], at(), ())
    assert raster.unit == ("power" if kind == "GCOV" else "amplitude")
    assert_reads(image("NISAR_L2.h5:HV"), POWER[..., 1], CLOUD)
    assert open_scene("NISAR_L2.h5:frequencyB", OTHER[::2, ::2]).grid.transform == at(scale=2)


def with_strays(values, *strays):
    values = values.copy()
    values[8, 8 : 8 + len(strays)] = strays
    return values


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("SCL", with_strays(SCL, 12, 13)),
        ("SCL", with_strays(np.float32(SCL), 8.5, 3.25)),
        ("mask", coded([0], [1, 2, 3], "u1")),
        ("cloud_mask", coded([0], [1], "u1")),
        ("s2cloudless", coded([1], [2, 0], "u1")),
        ("oa_s2cloudless_mask", coded([1], [0], "u1")),
        ("cloud_probability", with_strays(coded([0, 9], [80, 100], "u1"), 255)),
        ("clear", coded([1], [0], "u1")),
    ],
)
def test_a_quality_layer_is_applied_wherever_it_lies(name, values):
    stacked = write("export.tif", np.dstack([IMAGE, values]), names=("B2", "B3", "B4", name))
    lay_out("d/{}.tif", "B2 B3 B4")
    own = (paletted if values.dtype == "u1" else write)(f"d/{name}.tif", values)
    for source in (stacked, "d", f"{write('b.tif', IMAGE)},{own}"):
        assert_reads(image(source), IMAGE, CLOUD)
    assert_array_equal(open_scene(OTHER, IMAGE, mask=own).read().valid, ~CLOUD)


@pytest.mark.parametrize(
    ("name", "values"),
    [("SCL", OTHER), ("mask", ~CLOUD), ("BQA", coded([2720], [2800])), ("water_mask", CLOUD), ("Fmask", OTHER)],
)
def test_a_quality_layer_that_is_not_applied_is_told(name, values):
    source = write("export.tif", np.dstack([IMAGE, values]), names=("B2", "B3", "B4", name))
    assert_reads(raster := image(source), IMAGE)
    assert re.search(f"not applied, since the values of {name} ", raster.warnings[0])
    assert not image(source, product_mask=False).warnings


def test_a_mask_that_is_not_what_its_name_says_is_told():
    assert (
        "not those of such a layer" in open_scene(OTHER, IMAGE, mask=write("SCL.tif", OTHER * CLOUD)).mask.warnings[0]
    )


@pytest.mark.skipif(not REAL.is_dir(), reason="The real downloads are not beside the data folder.")
@pytest.mark.parametrize(
    ("start", "numbers", "mask"),
    [
        ("LC08", "1234567", "QA_PIXEL"),
        ("LC09", "1234567", "QA_PIXEL"),
        ("LE07", "123457", "QA_PIXEL"),
        ("LT05", "123457", "QA_PIXEL"),
        ("S2A", "2345678812", "MSK_CLOUDS"),
        ("S2B", "2345678812", "MSK_CLOUDS"),
    ],
)
def test_real_downloads(start, numbers, mask, log):
    product = next(REAL.glob(f"{start}*"))
    raster = open_scene(product, product, before_bands=[4]).after
    assert "".join(re.findall(r"\d+", name)[0][-1] for name in raster.names) == numbers
    assert f"the mask {mask} leaves out" in log.text
    assert not [warning for warning in raster.warnings if " leaves out " not in warning]
    if start == "S2B":
        red = next(name for name in zipfile.ZipFile(product).namelist() if name.endswith("B04.jp2"))
        with rasterio.open(f"/vsizip/{product}/{red}") as file:
            seen = np.isfinite(values := raster.read()[..., 2])
            assert_array_equal(values[seen], file.read(1)[seen])
            assert 0 < seen.mean() < np.mean(file.read(1) > 0)
