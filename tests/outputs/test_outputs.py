import hashlib
import json

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.features import rasterize
from rasterio.warp import transform_geom

import hcdjax
from hcdjax.data.datasets.simulated import simulate
from tests.helpers import UTM, read_band, small_pair, tiny_config, write_raster

NAME = '<img src=x onerror="document.title=1"> é & {{7*7}}.tif'


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder, (before, after, truth) = tmp_path_factory.mktemp("outputs"), small_pair()
    before = before.copy()
    before[20:30, 25:40] = np.nan
    files = write_raster(folder / NAME, before), write_raster(folder / "after.tif", after)
    return hcdjax.detect(*files, tiny_config("xnet", {"smoothing": 0}), truth=truth, workdir=folder / "run")


def test_maps_are_georeferenced_cogs(result):
    for name, values, nodata in (
        ("map", result.change_map, 255),
        ("kind", result.change_kind, 255),
        ("score", result.score, np.nan),
    ):
        with rasterio.open(result.workdir / f"change_{name}.tif") as file:
            assert (file.crs, file.transform) == (UTM["crs"], UTM["transform"])
            assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
            assert_array_equal(file.read(1), values, strict=True)
            assert_array_equal([file.nodata, values[25, 30]], nodata)
            assert name == "score" or file.colormap(1)[1] == (228, 26, 28, 255)
            assert name == "score" or file.colormap(1)[0][3] == 0


def test_records(result):
    metrics, run = (json.loads((result.workdir / f"{name}.json").read_text()) for name in ("metrics", "run"))
    assert sum(metrics[count] for count in ("tp", "fp", "fn", "tn")) == 48 * 64 - 150
    assert metrics["changed_area_km2"] == pytest.approx((result.change_map == 1).sum() * 1e-4, rel=2e-3)
    assert list(metrics["seconds"]) == ["read", "prior", "train", "score", "filter", "kinds", "write"]
    after = result.workdir.parent / "after.tif"
    assert run["inputs"]["after"]["files"] == {str(after): hashlib.sha256(after.read_bytes()).hexdigest()}
    assert (run["format_version"], run["config"]["train.steps"]) == (1, 4)


def regions(folder):
    features = json.loads((folder / "changes.geojson").read_text())["features"]
    for polygon in shapely.get_parts([shapely.geometry.shape(feature["geometry"]) for feature in features]):
        assert polygon.is_valid
        assert [ring.is_ccw for ring in (polygon.exterior, *polygon.interiors)] == [True] + [False] * len(
            polygon.interiors
        )
        assert polygon.bounds[2] - polygon.bounds[0] < 1
    return features


def test_polygons_cover_the_changed_pixels(result):
    covered = np.zeros(result.score.shape, int)
    for feature in regions(result.workdir):
        shape = transform_geom("OGC:CRS84", UTM["crs"], feature["geometry"])
        inside = rasterize([shape], covered.shape, transform=UTM["transform"]) > 0
        expected = {
            "area_m2": 100 * inside.sum(),
            "pixels": inside.sum(),
            "mean_score": result.score[inside].mean(),
            "kind": np.bincount(result.change_kind[inside]).argmax(),
        }
        assert feature["properties"] == pytest.approx(expected, rel=2e-3)
        covered += inside
    assert_array_equal(covered, result.change_map == 1)


@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_polygons_across_the_antimeridian_and_none_at_all(threshold, tmp_path):
    fiji = {"crs": "EPSG:32760", "transform": Affine(100, 0, 816_000, 0, -100, 8_120_000)}
    files = [write_raster(tmp_path / f"{i}.tif", small_pair()[i], **fiji) for i in range(2)]
    result = hcdjax.detect(*files, "irmad", settings={"threshold": threshold}, workdir=tmp_path / "run")
    assert [feature["geometry"]["type"] for feature in regions(tmp_path / "run")] == (
        [] if threshold else ["MultiPolygon"]
    )
    assert result.metrics["changed_area_km2"] == pytest.approx(result.metrics["changed_pixels"] / 100, rel=0.01)


@pytest.mark.slow
def test_a_large_scene_is_sampled_and_waits_on_disk(tmp_path, monkeypatch):
    before, after, truth = simulate(600, 700)
    settings = {"sample_pixels": 300_000}
    held = hcdjax.detect(before, after, "irmad", settings=settings)
    assert held.model.sizes.pixels < 300_000
    monkeypatch.setattr("hcdjax.runtime.scratch.HELD_VALUES", 0)
    monkeypatch.setattr("hcdjax.tiling.window.STRIP_PIXELS", 50_000)
    hcdjax.detect(before, after, "irmad", settings=settings, truth=truth, workdir=tmp_path)
    assert_allclose(read_band(tmp_path / "change_score.tif"), held.score, atol=1e-6)
