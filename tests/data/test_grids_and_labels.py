import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.warp import transform

import hcdjax
from hcdjax.data.reading.opening import Opener
from hcdjax.data.truth import as_truth
from tests.helpers import UTM, write_raster

TRUTH = np.zeros((40, 48), np.uint8)
TRUTH[8:24, 13:37] = 1


def open_truth(source, ignore=None):
    return as_truth(Opener("truth", labels=True).raster(source), ignore)


def terrain(path, crs, grid, shape):
    """One smooth function of the ground, sampled on any grid."""
    rows, cols = np.indices(shape) + 0.5
    east, north = np.array(transform(crs, UTM["crs"], *(grid @ (cols.ravel(), rows.ravel()))))
    values = np.sin((east - 4e5) / 150) + np.cos((north - 5e6) / 200)
    return write_raster(path, values.reshape(shape), crs=crs, transform=grid)


def in_degrees():
    (west,), (north,) = transform(UTM["crs"], "EPSG:4326", [400_050], [4_999_950])
    return "EPSG:4326", Affine(1.2e-4, 0, west, 0, -0.9e-4, north), (45, 45)


@pytest.mark.parametrize(
    ("grid", "said"),
    [
        ((UTM["crs"], UTM["transform"] @ Affine.translation(7, -4), (40, 50)), "cropped"),
        ((UTM["crs"], UTM["transform"] @ Affine.scale(0.25), (160, 200)), "warped (average)"),
        ((UTM["crs"], UTM["transform"] @ Affine.scale(2), (20, 25)), "warped (average)"),
        ((UTM["crs"], UTM["transform"] @ Affine(1, 0, 0, 0, -1, 40), (40, 50)), "warped (bilinear)"),
        (in_degrees(), "warped (bilinear)"),
    ],
    ids=["extent", "finer", "coarser", "south up", "crs"],
)
def test_other_grids_are_brought_together(grid, said, tmp_path, log):
    before = terrain(tmp_path / "a.tif", UTM["crs"], UTM["transform"], (40, 50))
    x, y, valid = hcdjax.open_scene(before, terrain(tmp_path / "b.tif", *grid)).read()
    assert valid.mean() > 0.9
    assert np.abs(x - y)[valid].mean() < 0.004  # A shift of half a pixel would give 0.02.
    assert said in log.text


@pytest.mark.parametrize(
    ("profile", "fault"),
    [
        ({"transform": UTM["transform"] @ Affine.translation(900, 0)}, "do not overlap"),
        ({"transform": None, "crs": None}, "not both georeferenced"),
        (
            {"transform": None, "gcps": [GroundControlPoint(i, i * i, 4e5 + i, 5e6) for i in range(3)]},
            "control points",
        ),
    ],
)
def test_grids_that_cannot_meet_are_both_shown(profile, fault, tmp_path):
    before, after = (
        write_raster(tmp_path / "a.tif", TRUTH + 1),
        write_raster(tmp_path / "b.tif", TRUTH.T + 1, **profile),
    )
    with pytest.raises(hcdjax.InputError, match=fault) as error:
        hcdjax.open_scene(before, after)
    assert "40 rows × 48 columns" in str(error.value)
    assert "48 rows × 40 columns" in str(error.value)


def palette(path):
    picture = Image.fromarray(TRUTH).convert("P")
    picture.putpalette([0, 90, 0, 255, 0, 0])
    picture.save(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("ones.tif", lambda path: write_raster(path, TRUTH)),
        ("tagged.tif", lambda path: write_raster(path, TRUTH, nodata=0)),
        ("boolean.npy", lambda path: np.save(path, TRUTH > 0)),
        ("bits.png", Image.fromarray(TRUTH > 0).save),
        ("grey.png", Image.fromarray(255 * TRUTH).convert("RGB").save),
        ("blurred.jpg", Image.fromarray(255 * TRUTH).save),
        ("palette.png", palette),
    ],
)
def test_truth_codings(name, write, tmp_path, log):
    write(tmp_path / name)
    assert_array_equal(open_truth(tmp_path / name).read()[..., 0], TRUTH)
    assert "are changed" in log.text


def test_unlabelled_truth(tmp_path):
    known = np.arange(48) > 20
    expected = np.where(known, TRUTH, np.nan)[..., None]
    assert_array_equal(open_truth(np.where(known, TRUTH, 255)).read(), expected)
    assert_array_equal(
        open_truth(write_raster(tmp_path / "a.tif", np.where(known, TRUTH, 7), nodata=7)).read(), expected
    )
    assert_array_equal(open_truth((TRUTH + 1) * known, ignore=0).read(), expected)
    with pytest.raises(hcdjax.InputError, match="--truth_ignore"):
        open_truth((TRUTH + 1) * known)


def test_a_truth_follows_the_image_that_it_was_drawn_on(tmp_path):
    values = np.random.default_rng(0).random(TRUTH.shape)
    before = write_raster(tmp_path / "a.tif", values)
    after = write_raster(tmp_path / "b.tif", values[:30], transform=UTM["transform"] @ Affine.translation(5, 3))
    assert_allclose(hcdjax.open_scene(before, after, TRUTH).truth.read()[..., 0], TRUTH[3:33, 5:])


@pytest.mark.parametrize("form", ["grades", "colours"])
def test_the_user_says_which_classes_are_change(form):
    grades = (np.arange(40 * 50).reshape(40, 50) // 7 % 4).astype("u1")
    colours = np.array([[0, 0, 0], [0, 255, 0], [255, 255, 0], [255, 0, 0]], "u1")
    truth, changed = (grades, [2, 3]) if form == "grades" else (colours[grades], ["#FFFF00", "ff0000"])
    images = np.random.default_rng(0).random((2, 40, 50))
    with pytest.raises(hcdjax.InputError, match="--truth_changed="):
        hcdjax.open_scene(*images, truth)
    scene = hcdjax.open_scene(*images, truth, truth_changed=changed, truth_ignore=0)
    assert_array_equal(scene.truth.read()[..., 0], np.choose(grades, [np.nan, 0, 1, 1]))
    assert "holds none of" in hcdjax.open_scene(*images, truth, truth_changed=[9]).truth.warnings[0]
