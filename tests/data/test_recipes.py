import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hcdjax
from hcdjax.runs.inputs import reopen
from tests.helpers import small_pair, write_raster


def test_a_scene_opens_again_from_another_folder(tmp_path, monkeypatch):
    before, after, truth = small_pair()
    monkeypatch.chdir(tmp_path)
    for name, values in {"a, b": before, "vv": after[..., 0], "vh": after[..., 1], "t": truth.astype("u1")}.items():
        write_raster(f"{name}.tif", values)
    scene = hcdjax.open_scene("a, b.tif", "vv.tif,vh.tif", "t.tif", before_bands=[3, 1], nodata=np.nan)
    monkeypatch.chdir("/")
    again = reopen(json.loads(json.dumps(scene.recipe, allow_nan=False)))
    assert_array_equal(again.before.read(), np.float32(before[..., [2, 0]]))
    assert [x.digest() for x in again.rasters.values()] == [x.digest() for x in scene.rasters.values()]


def test_a_dataset_has_a_recipe_and_arrays_have_none():
    assert reopen(hcdjax.load_dataset("simulated").recipe).name == "simulated"
    with pytest.raises(hcdjax.InputError, match="arrays"):
        reopen(hcdjax.open_scene(*small_pair()).recipe)
