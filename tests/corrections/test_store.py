import json

import pytest
import shapely

from hcdjax.corrections.choices import Corrections
from hcdjax.corrections.hints import read_hints
from hcdjax.corrections.store import CorrectionsFile
from hcdjax.errors import InputError
from tests.corrections.test_hints import EXPECTED, LAT, LAT2, LON, LON2, PLACED, PLAIN, geojson, triples
from tests.helpers import pair_flags

METRES = (400_203, 4_999_893), (400_058, 4_999_699)


def noted(path, places, **members):
    first, second = map(shapely.Point, places)
    return geojson(path, (first, {"Changed": 1, "note": "vu d'ici é"}), (second, {"Changed": 0}), **members)


@pytest.mark.parametrize(
    ("grid", "places", "members"),
    [
        (PLACED, ((LON, LAT), (LON2, LAT2)), {"author": "me"}),
        (PLACED, METRES, {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}}),
        (PLACED, METRES, {}),
        (PLAIN, ((20.2, 10.2), (5, 30)), {}),
        (PLAIN, ((20.2, -10.2), (5, -30.5)), {}),
    ],
)
def test_what_a_user_wrote_outlasts_every_edit(grid, places, members, tmp_path):
    path, file = noted(tmp_path / "hints.geojson", places, **members), CorrectionsFile(tmp_path, grid)
    written, stored = json.loads(path.read_text()), file.load()
    more = stored.with_changes(hints=stored.hints + read_hints([(1, 2, True)], grid), kinds=[2])
    file.store(more)
    content = json.loads(path.read_text())
    assert content | {"features": content["features"][:2]} == content | written
    assert shapely.geometry.shape(content["features"][2]["geometry"]).distance(shapely.Point(places[0])) < 300
    assert (CorrectionsFile(tmp_path, grid).load(), list(tmp_path.glob("*.geojson"))) == (more, [path])

    file.edit(more, more.with_changes(hints=more.hints[1:]))
    assert json.loads((tmp_path / "hints-1.geojson").read_text()) == content
    CorrectionsFile(tmp_path, grid).history.move("undo")
    assert json.loads(path.read_text())["features"][-1]["properties"] == {"Changed": True, "note": "vu d'ici é"}
    assert triples(read_hints(path, grid)) == [EXPECTED[1], (1, 2, True), EXPECTED[0]]


def test_without_georeferencing_y_is_as_qgis_shows_it(tmp_path):
    CorrectionsFile(tmp_path, PLAIN).store(Corrections(read_hints(EXPECTED, PLAIN)))
    assert json.loads((tmp_path / "hints.geojson").read_text())["features"][0]["geometry"]["coordinates"] == [
        20.5,
        -10.5,
    ]


@pytest.mark.parametrize("text", ["{", "[]", '{"features": [], "kinds": [9]}', '{"features": [], "format_version": 9}'])
def test_a_file_that_cannot_be_read_is_not_written(text, tmp_path):
    (tmp_path / "hints.geojson").write_text(text)
    with pytest.raises(InputError, match=r"Mend it|Upgrade"):
        CorrectionsFile(tmp_path, PLAIN).store(Corrections(threshold=0.5))
    assert (tmp_path / "hints.geojson").read_text() == text


def test_overwrite_loses_no_hint(cli, tmp_path):
    (tmp_path / "run").mkdir()
    command = [*pair_flags(tmp_path), "--config=irmad", f"--workdir={tmp_path / 'run'}", "--overwrite"]
    text = (path := noted(tmp_path / "run/hints.geojson", METRES)).read_text()
    assert ("with 2 hints" in cli(*command, f"--hints={path}")[1], path.read_text()) == (True, text)
    assert ("Unaided" in cli(*command)[1], path.exists()) == (False, False)
    assert (tmp_path / "run/hints-1.geojson").read_text() == text
