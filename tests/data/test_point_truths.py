import numpy as np
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_array_equal

import hcdjax
from hcdjax.corrections.checks import read_checks
from hcdjax.corrections.hints import read_hints
from tests.corrections.test_hints import EXPECTED, LAT, LAT2, LON, LON2, PLACED, geojson, triples
from tests.helpers import small_pair, write_raster


def test_a_truth_of_points_labels_those_alone(tmp_path, monkeypatch):
    files = [write_raster(tmp_path / f"{i}.tif", small_pair()[i]) for i in range(2)]
    points = [shapely.Point(at) for at in ((LON, LAT), (LON2, LAT2), (LON, LAT2), (0, 0))]

    def survey(*answers, places=points, field="Changed"):
        features = ((place, {field: answer}) for place, answer in zip(places, answers, strict=False))
        return hcdjax.open_scene(*files, geojson(tmp_path / "survey.geojson", *features))

    scene, expected = survey(1, 0, None, 1), np.full((48, 64), np.nan)
    expected[10, 20], expected[30, 5] = 1, 0
    assert_array_equal(scene.truth.read()[..., 0], expected)
    monkeypatch.setattr("hcdjax.runs.detection.STATISTICS_PIXELS", 70)
    result = hcdjax.run(scene, hcdjax.load_config("irmad"))
    assert sum(result.metrics[name] for name in ("tp", "fp", "fn", "tn")) == 2
    assert result.metrics["auc"] == (result.score[10, 20] > result.score[30, 5])
    for answers, options, message in [
        ((1, 2), {}, "Point 2 .* has '2'"),
        ((1, 0), {"places": points[:1] * 2}, "contradicts"),
        ((1,), {"places": points[3:]}, "No point"),
        ((1,), {"field": "class"}, "no field named changed"),
    ]:
        with pytest.raises(hcdjax.InputError, match=message):
            survey(*answers, **options)


@pytest.mark.parametrize("form", ["table", "layer", "no place"])
def test_hints_checks_and_truths_read_the_same_files(form, tmp_path):
    words, points = ["Y", "unchanged"], shapely.points([LON, LON2], [LAT, LAT2])
    if form == "table":
        (source := tmp_path / "points.csv").write_text(f"lat;lon;Changed\n{LAT};{LON};Y\n{LAT2};{LON2};0,0")
    elif form == "layer":
        for layer, answers in (("mine", words), ("other", words[::-1])):
            about = {"layer": layer, "geometry_type": "Point", "crs": "EPSG:4326"}
            pyogrio.raw.write(
                tmp_path / "points.gpkg", shapely.to_wkb(points), [np.array(answers, object)], ["changed"], **about
            )
        source = f"{tmp_path}/points.gpkg:mine"
    else:
        features = ((place, {"changed": word}) for place, word in zip([*points, None], [*words, "n"], strict=True))
        source = geojson(tmp_path / "points.geojson", *features)
    files = [write_raster(tmp_path / f"{i}.tif", small_pair()[i]) for i in range(2)]
    truth = hcdjax.open_scene(*files, source).truth.read()[..., 0]
    assert [(*at, truth[tuple(at)]) for at in np.argwhere(~np.isnan(truth))] == EXPECTED
    assert triples(read_hints(source, PLACED)) == EXPECTED
    assert [(*at, answer) for at, answer, _ in read_checks(source, PLACED)] == EXPECTED
