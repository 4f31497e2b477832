import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal

import hcdjax
from tests.helpers import small_pair, write_raster
from tests.hints.test_files import LAT, LAT2, LON, LON2, geojson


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
