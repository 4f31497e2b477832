import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import hcdjax
from hcdjax.data.datasets.simulated import simulate
from hcdjax.pipeline.align import align
from hcdjax.tiling.window import Window

BEFORE, AFTER, TRUTH = simulate()
ROWS, COLS = np.indices(TRUTH.shape)
INNER = np.s_[30:-30, 30:-30]


def displaced(image, rows, cols):
    """What lay at a pixel now lies (rows, cols) further on."""
    places = ROWS - rows, COLS - cols
    return np.dstack(
        [ndimage.map_coordinates(band, places, order=0, mode="nearest") for band in image.T.swapaxes(1, 2)]
    )


def aligned(before, after, settings=(), **reading):
    return align(hcdjax.open_scene(before, after, **reading), hcdjax.load_config(settings=dict(settings)))


def test_the_after_image_is_moved_and_the_truth_and_mask_stay():
    mask = (ROWS // 20 == 5) & (COLS // 20 == 8)
    scene = aligned(BEFORE, displaced(AFTER, 9, -14), truth=TRUTH, mask=mask)
    assert [scene.displacement[key] for key in ("rows", "columns")] == pytest.approx([9, -14], abs=0.15)
    assert (scene.displacement["kind"], scene.doubts) == ("shift", ())
    before, after, valid = scene.read()
    assert_array_equal(before[valid], BEFORE[valid])
    assert np.corrcoef(after[valid].ravel(), AFTER[valid].ravel())[0, 1] > 0.98
    assert_array_equal(scene.truth.read()[..., 0], TRUTH)

    unseen = mask | np.roll(mask, (-9, 14), (0, 1)) | (ROWS >= 256 - 9) | (COLS < 14)
    assert not valid[unseen].any()
    assert valid[~ndimage.binary_dilation(unseen, np.ones((3, 3)))].all()


def test_the_reference_can_be_the_after_image():
    moved = displaced(AFTER, 9, -14)
    before, after, valid = aligned(BEFORE, moved, {"align.reference": "after"}).read()
    assert_array_equal(after[valid], moved[valid])
    assert np.abs(before - displaced(BEFORE, 9, -14))[valid].mean() < 0.003


def test_a_small_shift_loses_no_pixel_and_invents_none():
    hole = np.hypot(ROWS - 100, COLS - 100) < 15
    scene = aligned(BEFORE, np.where(hole[..., None], np.nan, displaced(AFTER, 1, 3)))
    assert scene.displacement["moved"]
    assert_array_equal(scene.read().valid, ~hole)


def test_a_smooth_warp_is_undone_without_seams():
    scene = aligned(AFTER, displaced(BEFORE, 8 * np.sin(COLS / 90), (ROWS - 128) / 12))
    assert scene.displacement["kind"] == "field"
    assert np.abs(scene.after.read() - BEFORE)[INNER].mean() < 0.012  # It was 0.05, and one shift leaves as much.

    piece = Window(37, 101, 50, 60)
    assert_allclose(scene.after.read(piece), scene.after.read()[piece.slices])


@pytest.mark.parametrize(("after", "kind"), [(AFTER, "none"), (AFTER[::-1], "unknown")])
def test_nothing_moves_without_cause(after, kind):
    scene = aligned(BEFORE, after)
    assert (scene.displacement["kind"], len(scene.doubts)) == (kind, kind == "unknown")
    assert_array_equal(scene.after.read(), after)


@pytest.mark.slow
def test_it_is_off_in_the_papers_configs_and_can_be_turned_on(tmp_path):
    pair = BEFORE, displaced(AFTER, 6, 6)
    off = hcdjax.detect(*pair, "irmad", truth=TRUTH)
    on = hcdjax.detect(*pair, "irmad", truth=TRUTH, settings={"align.enabled": True}, workdir=tmp_path)
    assert "displacement" not in off.metrics
    assert on.metrics["auc"] > off.metrics["auc"] + 0.03
    summary = json.loads((tmp_path / "metrics.json").read_text())["displacement"]["summary"]
    assert "+6.0 rows and +6.0 columns" in summary
    assert summary in (tmp_path / "report.html").read_text()
    assert_array_equal(hcdjax.detect(*pair, model=tmp_path).change_map, on.change_map)
