"""Edits from the page, from commands and from a GIS, for which GDAL's own update mode stands in."""

import csv
import ctypes
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_array_equal
from rasterio.warp import transform_geom

from hcdjax.corrections.hints import read_hints
from hcdjax.data.datasets.simulated import simulate
from hcdjax.review import opened
from hcdjax.review.editor import Editor
from tests.corrections.test_hints import EXPECTED, FIELD, LAT, LAT2, LON, LON2, PLACED, triples
from tests.helpers import read_band, small_pair
from tests.review.test_review import make_run, saved


@pytest.fixture
def run(tmp_path):
    return make_run(tmp_path, small_pair())


@pytest.fixture
def editor(run):
    with opened(run.workdir, None, {}) as editor:
        yield editor


@contextmanager
def in_a_gis(path):
    """Holds the file open for update, as QGIS does, and saves at the end. Yields functions that edit it."""
    library = ctypes.CDLL(pyogrio._ogr.__file__)  # Its symbols include those of the GDAL that it is linked to.

    def gdal(name, *arguments):
        function = getattr(library, name)
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments))

    def add(longitude, latitude, changed):
        feature, point = gdal("OGR_F_Create", gdal("OGR_L_GetLayerDefn", layer)), gdal("OGR_G_CreateGeometry", 1)
        gdal("OGR_G_SetPoint_2D", point, 0, ctypes.c_double(longitude), ctypes.c_double(latitude))
        gdal("OGR_F_SetGeometryDirectly", feature, point)
        gdal("OGR_F_SetFieldInteger", feature, 0, changed)
        assert not gdal("OGR_L_CreateFeature", layer, feature)

    def answer(index, text):
        feature = gdal("OGR_L_GetFeature", layer, ctypes.c_int64(index))
        field = gdal("OGR_F_GetFieldIndex", feature, b"changed").value or 0
        gdal("OGR_F_SetFieldString", feature, field, text.encode())
        assert not gdal("OGR_L_SetFeature", layer, feature)

    dataset = gdal("GDALOpenEx", os.fsencode(path), 0x04 | 0x01, None, None, None)
    layer = gdal("GDALDatasetGetLayer", dataset, 0)
    yield add, answer
    gdal("GDALClose", dataset)


def rewritten(source, path, keep=slice(None), **fields):
    """As geopandas does: only the features outlast it."""
    meta, _, shapes, values = pyogrio.raw.read(source)
    columns = dict(zip(meta["fields"], values, strict=True)) | {name: np.array(x, object) for name, x in fields.items()}
    about = {
        "crs": meta["crs"],
        "geometry_type": "Point",
        "layer_options": {"GEOMETRY": "AS_WKT"} if path.suffix == ".csv" else {},
    }
    pyogrio.raw.write(path, shapes[keep], [each[keep] for each in columns.values()], list(columns), **about)
    return path


def pins(editor):
    return {(int(x["coordinates"][1]), int(x["coordinates"][0]), x["changed"]) for x in editor.state()["hints"]}


def told(editor, words):
    return any(words in warning for warning in editor.state()["warnings"])


@pytest.mark.parametrize("was_read", [False, True])
def test_a_gis_and_the_page_edit_the_hints_at_once(editor, was_read):
    path = editor.folder / "hints.geojson"
    editor.mark(1, 2, True)
    with in_a_gis(path) as (add, _):  # So that the file ends as GDAL likes it, and is appended to in place.
        add(LON2, LAT2, 0)
    with in_a_gis(path) as (add, answer):
        if was_read:
            answer(0, "0")
        editor.mark(3, 4, True)
        editor.cut_at(0.25)
        add(LON, LAT, 1)
    expected = {(1, 2, not was_read), (3, 4, True), *EXPECTED}
    assert (pins(editor), editor.threshold) == (expected, 0.25)
    assert set(triples(read_hints(path, PLACED))) == expected
    assert told(editor, "merged back") or not was_read
    for _ in range(4):
        editor.undo()
    assert pins(editor) == {*EXPECTED, *[(1, 2, False)] * was_read}


def test_an_outside_edit_that_comes_during_one_on_the_page_is_kept(editor, monkeypatch):
    editor.mark(1, 2, True)

    def slow_edit(self, edit=Editor._edit, **changes):
        with in_a_gis(editor.folder / "hints.geojson") as (add, _):
            add(LON, LAT, 1)
        edit(self, **changes)

    monkeypatch.setattr(Editor, "_edit", slow_edit)
    editor.mark(3, 4, False)
    assert pins(editor) == {(1, 2, True), (3, 4, False), EXPECTED[0]}


def test_a_file_that_is_rewritten_whole_keeps_the_settings(run):
    path = run.workdir / "hints.geojson"
    with opened(run.workdir, None, {}) as editor:
        for edit, *values in [("mark", 1, 2, True), ("mark", 3, 4, True), ("cut_at", 0.25), ("drop_specks", 300)]:
            getattr(editor, edit)(*values)
        editor.switch(1, False)
        state, text = editor.state(), path.read_text()
    rewritten(path, path, slice(1))
    with opened(run.workdir, None, {}) as editor:
        assert [editor.state()[name] == state[name] for name in ("level", "kinds", "min_area")] == [True] * 3
        assert (pins(editor), told(editor, "1 hint. The file as it was")) == ({(1, 2, True)}, True)
    assert ((run.workdir / "hints-1.geojson").read_text(), json.loads(path.read_text())["min_area"]) == (text, 300)


def test_up_to_date_is_a_matter_of_content(run, tmp_path):
    path = run.workdir / "hints.geojson"
    with opened(run.workdir, None, {}) as editor:
        editor.mark(1, 2, True)
        shutil.copy2(path, tmp_path / "one.geojson")
        editor.mark(40, 4, True)
        assert saved(editor)["saved"]
        shutil.copy2(path, tmp_path / "two.geojson")
    for name, count in (("one", 1), ("two", 2)):
        shutil.copyfile(tmp_path / f"{name}.geojson", path)
        os.utime(path, (0 if name == "one" else 2**31,) * 2)
        with opened(run.workdir, None, {}) as editor:
            assert (len(pins(editor)), editor.state()["saved"]) == (count, name == "two")
    assert len(read_hints(run.workdir / "hints-1.geojson", PLACED)) == 2


def test_the_newer_hint_takes_its_ground(editor):
    editor.mark(5, 5, False)
    editor.outline([[2, 2], [2, 12], [9, 12], [9, 2]], True)
    assert [hint["type"] for hint in editor.state()["hints"]] == ["Polygon"]
    editor.mark(4, 4, False)
    saved(editor)
    expected = np.ones((7, 10))
    expected[2, 2] = 0
    assert_array_equal(read_band(editor.folder / "change_map.tif")[2:9, 2:12], expected)
    editor.undo()
    editor.undo()
    assert pins(editor) == {(5, 5, False)}


def test_arrow_keys_on_the_threshold_are_one_step(editor):
    for threshold, continued in [(0.2, False), (0.3, False), (0.305, True), (0.31, True)]:
        editor.cut_at(threshold, continued)
    assert [editor.undo() or editor.threshold, editor.redo() or editor.threshold] == [0.2, 0.31]


def test_a_lower_threshold_brings_back_nothing_that_was_left_out(tmp_path):
    run = make_run(tmp_path, simulate(120, 160))
    with opened(run.workdir, None, {}) as editor:
        for kind in editor.state()["kinds"]:
            editor.switch(kind, False)
        editor.cut_at(0.05)
        saved(editor)
        assert not (read_band(run.workdir / "change_map.tif") == 1).any()
        editor.switch(1, True)
        saved(editor)
    flagged = read_band(run.workdir / "change_map.tif") == 1
    assert set(np.unique(run.change_kind[flagged])) == {0, 1}
    first, second, *_ = json.loads((run.workdir / "metrics.json").read_text())["kinds"]
    assert (first["corrected"]["pixels"], second["corrected"]["pixels"]) == (first["pixels"], 0)


@pytest.mark.parametrize("suffix", [".gpkg", ".csv"])
def test_checks_go_to_a_gis_and_back_with_places_skipped(run, cli, tmp_path, suffix):
    command = [
        *(f"--{x}={tmp_path}/{x}.tif" for x in ("before", "after")),
        "--config=irmad",
        f"--workdir={run.workdir}",
    ]
    assert cli(*command, "--check=20")[0] == 0
    path, answers = run.workdir / "checks.geojson", ["yes", "no"] * 10
    answers[6] = answers[18] = None
    copy = rewritten(path, tmp_path / f"copy{suffix}", changed=answers, Visitor=[f"Zoë {i}" for i in range(20)])
    status, log = cli(*command, f"--checks={copy}")
    assert (status, "Checked at 18 places" in log, "Do not trust" in log) == (0, True, False), log

    def listed(field):
        return [feature["properties"][field] for feature in json.loads(path.read_text())["features"]]

    with opened(run.workdir, None, {}) as editor:
        seventh = editor.checking.ask()["place"]
        editor.checking.answer(*seventh, True)
    with opened(run.workdir, None, {}) as editor:
        assert [editor.checking.take_back(), editor.checking.take_back()] == [seventh, None]
        assert (listed("changed"), listed("Visitor")) == (answers, [f"Zoë {i}" for i in range(20)])
        with in_a_gis(path) as (_, answer):
            answer(18, "no")
            editor.checking.answer(*seventh, True)
        assert editor.checking.ask()["places"] == 20
    assert not list(run.workdir.glob("checks-*"))


def test_an_area_on_checked_places_brings_a_warning(run, tmp_path):
    places = run.places_to_check(30)
    checked = run.with_checks([(*place, True) for place in places])
    box = shapely.box(*PLACED.transform @ (0, 0), *PLACED.transform @ (64, 15))
    with Path(tmp_path, "area.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["WKT", "changed"], [box.wkt, 1]])
    count = (places[:, 0] < 15).sum()
    assert f"Hints lie on {count} of the checked" in checked.with_hints(tmp_path / "area.csv").warnings[-1]


def test_undo_passes_over_a_step_that_does_nothing_or_is_contradicted(editor):
    path = editor.folder / "hints.geojson"
    for place in [(1, 2), (37, 15)]:
        editor.mark(*place, True)
    editor.remove(editor.state()["hints"][1]["key"])
    own = editor.threshold
    editor.cut_at(0.3)
    editor.cut_at(own, continued=True)
    add_area(path, path.read_text())
    for _ in range(3):
        editor.undo()
    assert [hint["type"] for hint in editor.state()["hints"]] == ["Polygon"]


def add_area(path, text):
    content = json.loads(text)
    area = transform_geom(PLACED.crs, "OGC:CRS84", FIELD)
    content["features"].append({"type": "Feature", "properties": {"changed": False}, "geometry": area})
    path.write_text(json.dumps(content))


def test_a_stale_save_costs_only_what_it_contradicts_and_keeps_its_notes(editor):
    editor.mark(1, 2, True)
    stale = (path := editor.folder / "hints.geojson").read_text()
    editor.remove(editor.state()["hints"][0]["key"])
    for place in [(3, 4), (37, 15)]:
        editor.mark(*place, True)
    add_area(path, stale.replace('"changed": true', '"changed": true, "note": "a pond"'))
    assert [hint["coordinates"] for hint in editor.state()["hints"] if hint["changed"]] == [(4.5, 3.5)]
    assert any("a pond" in spare.read_text() for spare in editor.folder.glob("hints-*"))


def test_a_stale_save_keeps_the_places_that_were_added(run):
    run.places_to_check(5)
    with in_a_gis(path := run.workdir / "checks.geojson") as (_, answer):
        answer(0, "yes")
        run.places_to_check(10)
    assert run.with_kinds(None).metrics["checked"]["places"] == 1
    assert len(json.loads(path.read_text())["features"]) == 10


def test_a_refused_command_changes_no_correction(run, cli, tmp_path):
    command = [f"--{date}={tmp_path}/{date}.tif" for date in ("before", "after")]
    status, _ = cli(*command, "--config=irmad", f"--workdir={run.workdir}", "--kinds=6", "--min_area=900")
    assert (status, (run.workdir / "hints.geojson").exists()) == (2, False)
