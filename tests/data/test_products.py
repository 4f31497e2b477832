"""Each provider's product, laid out as it is downloaded, gives its bands in order and its own mask."""

import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from rasterio.control import GroundControlPoint

from benchmarks import large_scenes
from hcdjax import InputError, open_scene
from hcdjax.data.bands import true_colour
from hcdjax.data.formats import archives
from tests.data.ground import (
    BANDS,
    CLOUD,
    COLS,
    OTHER,
    PATCH,
    POWER,
    ROWS,
    assert_reads,
    at,
    coded,
    filled,
    outlines,
    pack,
    write,
)
from tests.helpers import UTM

EDGE = ROWS >= 42  # Beyond the swath.
S2 = ["B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12"]
SCALES = dict(zip(S2, (6, 1, 1, 1, 2, 2, 2, 1, 2, 6, 6, 2, 2), strict=True))
TEN = [band for band in S2 if SCALES[band] < 6]


def image(source, **reading):
    return open_scene(OTHER, source, **reading).after


def sentinel2(level="L2A", mask="SCL", day="20220714"):
    root, tile = Path(f"S2B_MSI{level}_{day}T101031_N0400_R022_T33TUL_{day}T120918.SAFE"), f"T33TUL_{day}T101031"
    granule = root / f"GRANULE/{level}_T33TUL_A031652_{day}T101026"
    for i, band in enumerate(S2):
        values = filled(BANDS[..., i], 0, EDGE)
        if level == "L1C":
            write(granule / f"IMG_DATA/{tile}_{band}.jp2", values, scale=SCALES[band])
        for scale in {SCALES[band], 6} if level == "L2A" and band != "B10" else ():
            write(granule / f"IMG_DATA/R{scale}0m/{tile}_{band}_{scale}0m.jp2", values, scale=scale)
    for name in (f"IMG_DATA/R10m/{tile}_WVP_10m.jp2", "QI_DATA/MSK_DETFOO_B02.jp2", f"QI_DATA/{tile}_PVI.jp2"):
        write(granule / name, OTHER)
    if mask == "SCL":
        write(granule / f"IMG_DATA/R20m/{tile}_SCL_20m.jp2", coded([2, 4, 5, 6, 7, 11], [3, 8, 9, 10], "u1"), scale=2)
    if mask in ("SCL", "raster"):
        layers = np.dstack([PATCH > 2, np.isin(PATCH, (1, 2)), COLS < 6] if mask == "raster" else [COLS < 6] * 3)
        write(granule / "QI_DATA/MSK_CLASSI_B00.jp2", layers.astype("u1"), scale=6)
    if mask in ("polygons", "clear"):
        (granule / "QI_DATA/MSK_CLOUDS_B00.gml").write_text(gml(outlines(crs=UTM["crs"]) * (mask == "polygons")))
    tag = "BOA" if level == "L2A" else "RADIO"
    (root / f"MTD_MSI{level}.xml").write_text(f'<a><{tag}_ADD_OFFSET band_id="0">-1000</{tag}_ADD_OFFSET></a>')
    return str(root)


def gml(polygons):
    rings = (" ".join(f"{x:.0f} {y:.0f}" for x, y in polygon["coordinates"][0]) for polygon in polygons)
    members = "".join(
        f'<eop:MaskFeature gml:id="OPAQUE.{i}"><eop:maskType>OPAQUE</eop:maskType><eop:extentOf><gml:Polygon '
        f'gml:id="OPAQUE.{i}_Polygon"><gml:exterior><gml:LinearRing><gml:posList srsDimension="2">{ring}</gml:posList>'
        "</gml:LinearRing></gml:exterior></gml:Polygon></eop:extentOf></eop:MaskFeature>"
        for i, ring in enumerate(rings)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<eop:Mask xmlns:eop="http://www.opengis.net/eop/2.0" '
        'xmlns:gml="http://www.opengis.net/gml/3.2" gml:id="MSK_CLOUDS">'
        f"{members and f'<eop:maskMembers>{members}</eop:maskMembers>'}</eop:Mask>"
    )


def reflectance(bands):
    repeated = [BANDS[:: SCALES[b], :: SCALES[b], S2.index(b)].repeat(SCALES[b], 0).repeat(SCALES[b], 1) for b in bands]
    return np.dstack(repeated) - 1000.0


@pytest.mark.parametrize(("level", "mask"), [("L2A", "SCL"), ("L1C", "raster"), ("L1C", "polygons"), ("L1C", "clear")])
def test_sentinel2(level, mask, log):
    raster = image(pack("download.zip", sentinel2(level, mask)))
    assert_reads(raster, reflectance(TEN), EDGE | (CLOUD & (mask != "clear")))
    assert (raster.warnings, true_colour(raster.names)) == ((), [2, 1, 0])
    assert "B8A, B11, B12; not B01" in log.text


def lower_case(root):
    for path in sorted(Path(root).rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.lower()))
    return Path(root).rename("renamed")


def with_finder_files(root):
    with zipfile.ZipFile(pack("a [1].ZIP", root), "a") as file:
        file.writestr("__MACOSX/._T33TUL_20220714T101031_B02_10m.jp2", "x")
        file.writestr("../T33TUL_20230101T101031_B02_10m.jp2", "x")
    return "a [1].ZIP"


@pytest.mark.parametrize(
    "wrap",
    [
        lambda root: f"{root}/",
        lambda root: f"{root}/MTD_MSIL2A.xml",
        lambda root: Path(shutil.move(root, "deep/er")).parent,
        lambda root: pack("a.tar.gz", root),
        lambda root: pack("order.TAR", pack("inner.zip", root)),
        lambda root: pack("order.zip", pack("inner.tgz", root)),
        lambda root: pack("S2B_MSIL2A.zip", root) and "s2b_*.zip",
        lower_case,
        with_finder_files,
    ],
)
def test_however_it_is_wrapped(wrap):
    source = wrap(sentinel2())
    files = set(Path().rglob("*"))
    assert_reads(image(source), reflectance(TEN), EDGE | CLOUD)
    assert set(Path().rglob("*")) == files


def test_the_user_overrules_bands_and_mask():
    root = sentinel2()
    assert_reads(
        image(root, after_bands=[11, "b8a", "red", 1]), reflectance(["B11", "B8A", "B04", "B01"]), EDGE | CLOUD
    )
    assert_reads(image(root, product_mask=False), reflectance(TEN), EDGE)
    with pytest.raises(InputError, match=r"no band 10\. Choose from B01, B02"):
        image(root, after_bands=[10])


def test_two_dates_in_a_folder_are_refused_and_a_missing_mask_is_told():
    assert "without a usable SCL" in image(sentinel2("L1C", None)).warnings[0]
    sentinel2("L1C", None, day="20220724")
    with pytest.raises(InputError, match="several products"):
        image(".")


@pytest.mark.parametrize(
    ("satellite", "layers", "taken", "colours"),
    [
        ("LC09_L2SP", "SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7 ST_B10 ST_QA", range(7), [3, 2, 1]),
        ("LC08_L1TP", "B1 B2 B3 B4 B5 B6 B7 B8 B9 B10 B11 SZA", range(7), [3, 2, 1]),
        ("LE07_L1TP", "B1 B2 B3 B4 B5 B6_VCID_1 B6_VCID_2 B7 B8 GM_B1", [0, 1, 2, 3, 4, 7], [2, 1, 0]),
        ("LT05_L2SP", "SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 ST_B6 SR_B7 SR_CLOUD_QA", [0, 1, 2, 3, 4, 6], [2, 1, 0]),
        ("LM05_L1TP", "B1 B2 B3 B4 QA_RADSAT", range(4), None),
        ("LM02_L1GS", "B4 B5 B6 B7", range(4), None),
    ],
)
def test_landsat(satellite, layers, taken, colours):
    scene = f"{satellite}_193032_20010714_20200721_02_T1"
    for i, layer in enumerate(layers.split()):
        write(f"l/{scene}_{layer}.TIF", filled(BANDS[..., i], 0, EDGE if i in taken else COLS < 9))
    write(f"l/{scene}_QA_PIXEL.TIF", coded([5440, 5504, 13600], [5896, 7440, 5442, 1]), nodata=1)
    Path(f"l/{scene}_MTL.txt").write_text("END")
    for source in (pack("l.tar", "l"), f"l/{scene}_MTL.txt", "l/*.tif"):
        assert_reads(raster := image(source), BANDS[..., list(taken)], EDGE | CLOUD)
        assert true_colour(raster.names) == colours


@pytest.mark.parametrize(("kind", "taken"), [("L30", S2[:7]), ("S30", TEN)])
def test_hls(kind, taken):
    scene = f"h/HLS.{kind}.T33TUL.2021195T101031.v2.0"
    for i, band in enumerate([*S2, "VZA"]):
        write(f"{scene}.{band}.tif", filled(BANDS[..., i % 13].astype("i2"), -9999, EDGE), nodata=-9999)
    write(f"{scene}.Fmask.tif", coded([0, 64, 96, 208], [66, 132, 8, 255], "u1"), nodata=255)
    assert_reads(image("h"), BANDS[..., [S2.index(band) for band in taken]], EDGE | CLOUD)


@pytest.mark.parametrize(("letter", "unit"), [("p", "power"), ("a", "amplitude"), ("d", "dB")])
def test_hyp3(letter, unit):
    scene, values = f"S1A_IW_20210702T051230_DVP_RTC30_G_g{letter}uned_91C4", {"p": POWER, "a": POWER**0.5}.get(letter)
    values = 10 * np.log10(POWER) if values is None else values
    for i, layer in enumerate(["VV", "VH", "area", "inc_map", "dem"]):
        write(f"{scene}/{scene}_{layer}.tif", filled(values[..., i % 2], 0, EDGE))
    write(f"{scene}/{scene}_ls_map.tif", filled(coded([1], [3, 5, 9, 17], "u1"), 0, EDGE))
    assert_reads(raster := image(pack("rtc.zip", scene)), values, EDGE | CLOUD)
    assert raster.unit == unit


def test_opera_bursts_are_joined_after_each_is_masked():
    for burst, rows in (("245714-IW1_20240809T141633Z", np.s_[:36]), ("245715-IW1_20240809T141636Z", np.s_[24:])):
        scene, place = f"o/OPERA_L2_RTC-S1_T115-{burst}_20250411T185446Z_S1A_30_v1.0", at(rows.start or 0)
        for i, layer in enumerate(["VV", "VH"]):
            write(f"{scene}_{layer}.tif", POWER[rows, :, i], transform=place, nodata=np.nan)
        marks = coded([0], [1, 2, 3, 255] if not rows.start else [0, 0, 0, 255], "u1")
        write(f"{scene}_mask.tif", marks[rows], transform=place, nodata=255)
    assert_reads(image("o"), POWER, CLOUD & (PATCH != 3))


def snap(corrected=True):
    layers = {
        "Gamma0_VH": filled(POWER[..., 1], 0, EDGE),
        "Gamma0_VV": filled(POWER[..., 0], 0, EDGE),
        "projectedLocalIncidenceAngle": np.float32(OTHER / 100),
        "layover_shadow_mask": coded([0], [1, 2, 3], "u1"),
    }
    entries = ""
    for i, (name, values) in enumerate(layers.items()):
        write(f"s/tc.data/{name}.img", values, driver="ENVI", **{} if corrected else {"crs": None, "transform": None})
        entries += (
            f'<Data_File><DATA_FILE_PATH href="tc.data/{name}.hdr"/><BAND_INDEX>{i}</BAND_INDEX></Data_File>'
            f"<Spectral_Band_Info><BAND_INDEX>{i}</BAND_INDEX><BAND_NAME>{name}</BAND_NAME><PHYSICAL_UNIT>intensity"
            "</PHYSICAL_UNIT><NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED><NO_DATA_VALUE>0.0</NO_DATA_VALUE>"
            "</Spectral_Band_Info>"
        )
    Path("s/tc.dim").write_text(f"<Dimap_Document>{entries}</Dimap_Document>")


def test_snap():
    snap()
    for source in ("s/tc.dim", "s/tc.data", "s", pack("s.zip", "s")):
        assert_reads(raster := image(source), POWER, EDGE | CLOUD)
        assert (raster.unit, raster.warnings) == ("power", ())


def test_raw_sentinel1_is_sent_to_terrain_correction():
    points = [GroundControlPoint(i, i * i, 9 + i, 45) for i in range(3)]
    root = "S1A_IW_GRDH_1SDV_20210714T051231_20210714T051256_038765_049300_5F3A.SAFE"
    name = f"{root}/measurement/s1a-iw-grd-vv-20210714t051231-20210714t051256-038765-049300-001.tiff"
    file = write(name, OTHER, transform=None, crs="EPSG:4326", gcps=points)
    snap(corrected=False)
    for source in (root, pack("raw.zip", root), file, "s/tc.dim"):
        with pytest.raises(InputError, match=r"needs terrain correction.*HyP3"):
            image(source)


@pytest.mark.parametrize(
    "extras",
    [
        {"angle": 38 + COLS / 99},
        {"": 38 + COLS / 99 + ROWS / 500},
        {"": coded([4, 5], [6, 7])},
        {"QA60": coded([0], [1024, 2048]), "AOT": OTHER, "TCI_R": OTHER, "MSK_SNWPRB": coded([0, 90], [0])},
        {"SCL": coded([4, 5], [3, 9]), "WVP": OTHER},
        {"ST_B10": filled(OTHER, 0, EDGE), "SR_QA_AEROSOL": OTHER, "qa_pixel": coded([21824], [22280])},
        {"Fmask": coded([64, 96], [66, 72]), "SZA": OTHER},
        {"probability": coded([0, 20], [70, 100])},
    ],
    ids=lambda extras: "+".join(extras),
)
def test_other_bands_in_an_export_are_no_features(extras):
    values = np.float32(np.dstack([BANDS[..., 0], *extras.values(), BANDS[..., 1]]))
    file = write("export.tif", values, names=("B4", *extras, "B8"), nodata=0)
    assert_reads(image(file), BANDS[..., :2], CLOUD & (not {"angle", ""} & extras.keys()))
    assert image(file, after_bands=[1, 2]).bands == 2


def test_earth_engine_zip_of_band_files():
    for i, band in enumerate(["B2", "B8", "B8A", "B11"]):
        write(f"e/20210714T101031_T33TUL.{band}.tif", BANDS[..., i])
    write("e/20210714T101031_T33TUL.QA60.tif", coded([0], [1024]))
    assert_reads(image(pack("download.zip", "e")), BANDS[..., :4], CLOUD)


def test_unrelated_images_in_an_archive_must_be_named():
    pack("both.zip", write("first.tif", BANDS[..., 0]), write("second.tif", BANDS[..., 1]))
    with pytest.raises(InputError, match=r"several images.*both\.zip:first\.tif"):
        image("both.zip")
    assert_reads(image("both.zip:second.tif"), BANDS[..., 1])
    write("sensors/a.tif", BANDS[..., :2], names=("B2", "B3")), write("sensors/b.tif", POWER, names=("VV", "VH"))
    write("dates/before.tif", OTHER), write("dates/after.tif", OTHER, transform=at(20, 20))
    for folder in ("sensors", "dates"):
        with pytest.raises(InputError, match="several images"):
            image(folder)


def test_archives_have_limits(monkeypatch):
    with zipfile.ZipFile("many.zip", "w") as file:
        for i in range(archives.MAX_MEMBERS + 1):
            file.writestr(f".{i}", "")
    claim = tarfile.TarInfo("huge.tif")
    claim.size = archives.MAX_UNPACKED_BYTES + 1
    Path("huge.tar").write_bytes(claim.tobuf())
    deep = write("a.tif", OTHER)
    for depth in range(archives.MAX_DEPTH + 1):
        deep = pack(f"{depth}.zip", deep)
    for archive in ("many.zip", "huge.tar", deep):
        with pytest.raises(InputError, match="over the limit of 10,000 files, 32 GiB"):
            image(archive)


@pytest.mark.parametrize("archive", ["cut.zip", "cut.tar", "cut.tgz"])
def test_an_unfinished_download_is_refused(archive):
    content = Path(pack(archive, write("B1.tif", BANDS), write("B2.tif", BANDS))).read_bytes()
    Path(archive).write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        image(archive)


def test_the_benchmark_packs_ten_bands_and_a_cloud(tmp_path, monkeypatch):
    monkeypatch.setattr(large_scenes, "LANDSCAPES", 1)
    scene = open_scene(**large_scenes.write_products(tmp_path, 200))
    assert (scene.before.shape, scene.after.shape, scene.read().valid.mean()) == ((200, 200, 10), (200, 200, 2), 0.99)
