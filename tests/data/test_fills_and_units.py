import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import hcdjax
from hcdjax import InputError, open_scene
from hcdjax.data.statistics import matched_to_model, scaled_sample
from hcdjax.runs.released.reading import as_the_model_knew
from tests.data.ground import BANDS, CLOUD, COLS, OTHER, PATCH, POWER, ROWS, assert_reads, coded, filled, write

IMAGE = BANDS[..., :3]
PICTURE = np.interp(IMAGE, (1200, 5000), (0, 250)).astype("u1")
DECIBELS = 10 * np.log10(POWER)
BEYOND = np.hypot(ROWS - 24, COLS - 30) > 19 + 6 * np.sin(5 * np.arctan2(ROWS - 24, COLS - 30))  # A star's outside.


@pytest.mark.parametrize("where", [CLOUD, BEYOND, COLS % 9 == 4], ids=["inside", "around", "lines"])
@pytest.mark.parametrize(
    ("values", "fill"),
    [
        *((IMAGE, fill) for fill in (0, 1, 65535, 9999, 31000)),
        *((IMAGE.astype("i2"), fill) for fill in (-32768, -999, -1)),
        (np.float32(IMAGE[..., 0] / 1e4), 0),
        (np.float32(IMAGE / 1000 - 3), 0),
        *((np.float32(IMAGE / 1e4), fill) for fill in (-0.2, 1e20)),
        (PICTURE // 2 + 120, 0),
        (POWER, 0),
        (POWER, -1),
        (DECIBELS, 0),
        (DECIBELS, -99),
    ],
)
def test_an_untagged_fill(values, fill, where):
    raster = open_scene(OTHER, filled(values, fill, where)).after
    assert_reads(raster, values, where)
    assert "--nodata=none keeps it" in raster.warnings[0]
    assert open_scene(OTHER, filled(values, fill, where), nodata=np.nan).read().valid.all()


def test_two_fills_and_a_fill_in_one_band():
    values = filled(filled(IMAGE.astype("i2"), 32767, PATCH == 1), 0, PATCH == 2)
    values[PATCH > 2, 1] = -32768
    assert_reads(open_scene(OTHER, values).after, IMAGE, CLOUD)


@pytest.mark.parametrize("fill", [0, 255])
def test_a_picture_of_a_district(fill):
    assert_reads(open_scene(OTHER, filled(PICTURE, fill, BEYOND)).after, PICTURE, BEYOND)


@pytest.mark.parametrize(("fill", "tag"), [(0, None), (255, None), (0, 0)])
@pytest.mark.parametrize("where", [BEYOND, ROWS + COLS < 30], ids=["around", "corner"])
def test_a_collar_that_jpeg_has_blurred(fill, tag, where):
    picture, where = (PICTURE // 2 + 60).repeat(3, 0).repeat(3, 1), where.repeat(3, 0).repeat(3, 1)
    lossy = {"compress": "jpeg", "photometric": "ycbcr", "nodata": tag}
    valid = open_scene(picture[..., 0], write("a.tif", np.where(where[..., None], fill, picture), **lossy)).read().valid
    assert valid[where].mean() < 0.005
    assert valid[~ndimage.binary_dilation(where, iterations=6)].all()
    dark = np.where(where[..., None], picture // 3, picture)  # JPEG must not ring down to the tag.
    assert open_scene(picture[..., 0], write("b.tif", dark, **lossy)).read().valid.all()


@pytest.mark.parametrize("values", [IMAGE, PICTURE // 2 + 60])
def test_a_lossless_border_costs_no_fringe(values):
    corner = ROWS + COLS < 30
    assert_reads(open_scene(OTHER, write("a.jp2", filled(values, 0, corner))).after, values, corner)


@pytest.mark.parametrize(
    "values",
    [
        filled(PICTURE, 0),
        filled(PICTURE, 255),
        np.float32(filled(PICTURE, 0) / 255),
        np.maximum(IMAGE[..., 0], 2700) - 2700,
        np.minimum(3 * IMAGE, 9999),
        filled(IMAGE, 7000),
    ],
    ids=["black water", "white cloud", "as fractions", "clipped at 0", "saturated", "a bright roof"],
)
def test_real_values_stay_data(values):
    values = np.pad(
        values[1:-1, 1:-1], [(1, 1), (1, 1), (0, 0)][: values.ndim], "constant", constant_values=values.mean()
    )
    values = values if values.max() > 1 else np.float32((values * 255).round() / 255)
    assert_reads(open_scene(OTHER, values).after, values)


def test_zeros_at_the_end_of_a_thin_tail_stay_data():
    values = np.float32(np.random.default_rng(0).uniform(0.002, 1, (400, 400)))
    values[100:120, 100:120] = 0
    assert open_scene(values.T, np.dstack([values] * 3)).after.warnings == ()


def test_the_nodata_flag_leaves_the_other_tag_on_and_replaces_a_wrong_one():
    untagged = write("a.tif", filled(PICTURE, 0, PATCH == 1))
    tagged = write("b.tif", filled(filled(PICTURE[..., ::-1], 255, PATCH == 2), 0, PATCH == 3), nodata=255)
    assert_array_equal(open_scene(untagged, tagged, nodata=0).read().valid, ~np.isin(PATCH, (1, 2, 3)))
    assert_array_equal(open_scene(OTHER, tagged, nodata=0).read().valid, PATCH != 3)
    assert_array_equal(open_scene(OTHER, tagged, nodata=-5).read().valid, PATCH != 2)


def scaled(source):
    return scaled_sample(open_scene(OTHER, source), hcdjax.base_config(""))


@pytest.mark.parametrize(
    "source",
    [
        lambda: POWER,
        lambda: np.sqrt(POWER),
        lambda: (3000 * np.sqrt(POWER)).astype("uint16"),
        lambda: np.sqrt(POWER) * np.exp(1j * ROWS[..., None]),
        lambda: write("a.tif", POWER**0.2, names=("VV", "VH")),
        lambda: write("a.tif", DECIBELS, names=("Amplitude_VV", "Amplitude_VH")),
    ],
    ids=["power", "amplitude", "counts", "complex", "smooth but named", "misnamed"],
)
def test_radar_scales_as_in_decibels(source):
    pair, (_, scaling) = scaled(source())
    assert np.corrcoef(pair.after.ravel(), scaled(DECIBELS)[0].after.ravel())[0, 1] > 0.985
    assert bool(scaling.logs[:, 1].all()) == (scaling.unit != "dB")


@pytest.mark.parametrize("values", [IMAGE, IMAGE[..., 0], np.interp(POWER**0.5, (0, 0.6), (0, 255)).round()])
def test_optical_images_and_pictures_stay_linear(values):
    assert not scaled(values)[1][1].logs[:, 1].any()


def test_a_model_gets_the_unit_that_it_was_trained_on():
    pair, scalings = scaled(write("a.tif", DECIBELS, names=("VV", "VH")))
    scene = matched_to_model(
        open_scene(OTHER, write("b.tif", POWER**0.5, names=("Amplitude_VV", "Amplitude_VH"))), scalings
    )
    assert_allclose(scalings[1](scene.after.read()), pair.after, atol=1e-4)
    with pytest.raises(InputError, match="trained on radar in dB"):
        matched_to_model(open_scene(OTHER, POWER), scalings)


def test_a_model_of_format_1_sees_its_files_as_it_did():
    values = np.float32(np.dstack([filled(IMAGE[..., :2], 0, PATCH == 1), coded([0], [0, 1024])]))
    scene = open_scene(OTHER, write("a.tif", values, names=("B4", "B3", "QA60")))
    assert_reads(scene.after, IMAGE[..., :2], np.isin(PATCH, (1, 2, 4)))
    old = [
        scaling._replace(source={})
        for scaling in scaled_sample(
            open_scene(OTHER, values, nodata=np.nan, after_bands=[1, 2, 3]), hcdjax.base_config("")
        )[1]
    ]
    again = as_the_model_knew(scene, old)
    assert_reads(again.after, values)
    assert "Train it again" in again.before.warnings[0]


def test_one_image_twice_is_told():
    assert "the same image" in open_scene(IMAGE, IMAGE / 1e4 - 0.1).after.warnings[0]
    assert not open_scene(IMAGE, filled(IMAGE, 3000, (ROWS == 47) & (COLS == 3))).is_one_image


def test_one_image_twice_flags_nothing():
    result = hcdjax.detect(IMAGE, IMAGE.copy(), "irmad")
    assert (result.metrics["changed_pixels"], "the same image" in result.warnings[0]) == (0, True)
