"""A model gets the bands and the scale that it was fitted on, and a folder keeps no secret."""

import json
import logging
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import hcdjax
from hcdjax import InputError, open_scene
from hcdjax.data.statistics import matched_to_model, scaled_sample
from hcdjax.review import opened
from hcdjax.runs.released.reading import as_the_model_knew
from tests.data.ground import BANDS, CLOUD, OTHER, assert_reads, coded, filled, serving, write
from tests.data.test_containers import cube

IMAGE, COLOURS = BANDS[..., :3], ("B4", "B3", "B2")


def fitted(source, kind="clip"):
    return scaled_sample(open_scene(OTHER, source), hcdjax.load_config("irmad", {"scaling": kind}))[1]


def given(source, scalings):
    return matched_to_model(as_the_model_knew(open_scene(OTHER, source), scalings), scalings).after


def of_second_release(scalings):
    return [each._replace(source={"unit": each.source["unit"]}) for each in scalings]


def tagged(path, values, scale=1e-4, offset=-0.1, **profile):
    with rasterio.open(write(path, values, **profile), "r+") as file:
        file.scales, file.offsets = [scale] * file.count, [offset] * file.count
    return path


def test_bands_are_matched_by_name():
    scalings = fitted(write("a.tif", IMAGE, names=COLOURS))
    for names, order in ((("B02", "B03", "B04"), [2, 1, 0]), (("SR_B3", "SR_B5", "SR_B4", "SR_B2"), [1, 5, 0, 2])):
        assert_reads(raster := given(write("b.tif", BANDS[..., order], names=names), scalings), IMAGE)
        assert not raster.warnings
    assert not given(write("b.tif", IMAGE, names=("red", "green", "blue")), scalings).warnings
    assert "B4, B3, B2, but" in given(write("b.tif", IMAGE, names=("B8", "B4", "B3")), scalings).warnings[0]
    with pytest.raises(InputError, match="--after_bands"):
        given(write("b.tif", IMAGE[..., :2], names=COLOURS[:2]), scalings)


def test_empty_bands_are_dropped_and_a_model_finds_the_rest():
    values = np.float32(BANDS[..., :5])
    values[..., 1:3] = np.nan
    assert_reads(raster := open_scene(OTHER, values).after, BANDS[..., [0, 3, 4]])
    assert "no data at all in band 2, band 3" in raster.warnings[0]
    assert_reads(given(BANDS[..., :5], fitted(values)), BANDS[..., [0, 3, 4]])
    assert "trained on the bands" in given(values[..., ::-1], fitted(values)).warnings[-1]


@pytest.mark.parametrize("kind", ["clip", "standard"])
def test_values_that_the_model_does_not_know(kind):
    scalings = fitted(IMAGE, kind)
    for values in (IMAGE / 1e4, IMAGE * 1e4):
        with pytest.raises(InputError, match="another scale"):
            given(values, scalings)
    for values in (IMAGE / 1e4, IMAGE // 16, IMAGE * 3.0, IMAGE + 7000, IMAGE * [1, 1, 5]):
        assert "outside the values" in given(values, of_second_release(scalings)).warnings[0]
    assert "outside the values" in given(IMAGE * [1, 1, 5], scalings).warnings[0]
    assert "offset of -1000" in given(IMAGE - 1000, scalings).warnings[0]
    for model in (scalings, of_second_release(scalings)):
        assert not given(BANDS[..., 3:6] * 1.1, model).warnings


def test_scale_and_offset_tags_apply():
    expected, other = np.float32(IMAGE * 1e-4 - 0.1), write("o.tif", OTHER)
    array = cube(filled(IMAGE, 0), scale_factor=1e-4, add_offset=-0.1, _FillValue=0)
    for source in (tagged("a.tif", filled(IMAGE, 0), nodata=0), array, array.where(array > 0).astype("f4")):
        assert_reads(open_scene(other, source).after, expected, CLOUD)
    assert_reads(open_scene(other, cube(expected, scale_factor=1e-4)).after, expected)
    assert_reads(open_scene(other, tagged("b.tif", filled(IMAGE, 2), 1e-4), nodata=2).after, expected, CLOUD)
    with_mask = tagged("c.tif", np.dstack([IMAGE, coded([4], [9])]), names=(*COLOURS, "SCL"))
    assert_reads(open_scene(other, with_mask).after, expected, CLOUD)


def test_a_model_of_the_second_release_sees_its_files_as_it_did():
    for i, name in enumerate(("B01", "B02", "B03")):
        write(f"bare/{name}.tif", IMAGE[..., i])
    write("bare/SCL.tif", coded([4], [4], "u1"))
    masked = write("m.tif", np.dstack([IMAGE, CLOUD]), names=(*COLOURS, "mask"))
    scalings = of_second_release(fitted(IMAGE))
    for source in (tagged("a.tif", IMAGE), cube(scale_factor=2.0), "bare", masked):
        scene = as_the_model_knew(open_scene(OTHER, source), scalings)
        assert_reads(scene.after, IMAGE)
        assert "Train it again" in scene.before.warnings[0]
    resumed = scaled_sample(as_the_model_knew(open_scene(OTHER, "a.tif"), scalings), hcdjax.base_config(""))[1]
    assert_reads(given("a.tif", resumed), IMAGE)


def test_a_folder_of_the_second_release_keeps_its_map_without_the_tags():
    files = write("b.tif", OTHER), tagged("a.tif", IMAGE, 1, 0)
    first = hcdjax.detect(*files, "irmad", workdir="run")
    record = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(record | {"versions": {"hcdjax": "0.1.0"}}))
    tagged("a.tif", IMAGE)
    assert_allclose(hcdjax.detect(*files, "irmad", workdir="run").score, first.score)
    old = replace(first.model, scalings=of_second_release(first.model.scalings))
    assert_array_equal(hcdjax.detect(*files, model=old).change_map, first.change_map)


def test_no_secret_is_kept_and_a_run_goes_on_under_a_new_signature(log):
    content, before = Path(write("a.tif", IMAGE)).read_bytes(), write("b.tif", OTHER)
    log.set_level(logging.DEBUG, "rasterio._env")
    with serving(lambda path: (200, content) if path.startswith("/a.tif?") else (403, b"")) as (site, _):
        for secret in ("s3cret1", "s3cret2"):
            address = f"{site.replace('//', f'//me:{secret}@')}/a.tif?se=2030&sig={secret}"
            hcdjax.detect(before, address, "irmad", workdir="run")
        assert not [file for file in Path("run").rglob("*") if file.is_file() and b"s3cret" in file.read_bytes()]
        with pytest.raises(InputError, match="Add --after= with the whole address"), opened("run", None, {}):
            pass
        with opened("run", None, {"after": address}) as editor:
            assert editor.state()
        for wrong in (
            address.replace("a.tif", "b.tif"),
            address.replace("a.tif", "item"),
            f"s3://x/a.tif?sig={secret}",
        ):
            with pytest.raises(InputError, match=r"status 403|no file") as error:
                open_scene(before, wrong)
            assert "s3cret" not in "".join(traceback.format_exception(error.value))
    assert "s3cret" not in log.text
