import http.client
import json
import re
import signal
import threading
import time
from urllib.parse import urlsplit

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform
from scipy import ndimage

import hcdjax
from hcdjax.corrections.hints import read_hints
from hcdjax.data.datasets.simulated import simulate
from hcdjax.outputs.report import pictures, viewer
from hcdjax.pair import DATES
from hcdjax.review import opened, tiles
from hcdjax.review.server import listen, reserve
from hcdjax.tiling.window import Window
from tests.browser import browser_page, is_painted, on_screen
from tests.corrections.test_hints import FIELD, PLACED, geojson, triples
from tests.helpers import finish, read_band, small_pair, start, write_raster


def make_run(folder, images):
    images = [np.array(image) for image in images[:2]]
    images[0][20:24, 30:34] = np.nan
    files = [write_raster(folder / f"{date}.tif", x) for date, x in zip(DATES, images, strict=True)]
    return hcdjax.detect(*files, "irmad", workdir=folder / "run")


@pytest.fixture
def run(tmp_path):
    return make_run(tmp_path, small_pair())


def saved(editor):
    editor.save()
    while editor.state()["progress"] is not None:
        time.sleep(0.02)
    return editor.state()


def test_tiles_show_what_save_writes(run, monkeypatch):
    """Steps 1 and 2 are read when asked for, and 4 and 8 are held."""
    for name, value in {"SIDE": 10, "HELD_PIXELS": 200, "OVERVIEW_PIXELS": 50}.items():
        monkeypatch.setattr(tiles, name, value)
    drawn = pictures.draw(run._detection.scene, run._detection.maps)
    with opened(run.workdir, None, {}) as editor:
        editor.mark(8, 8, True)
        editor.mark(32, 24, False)
        editor.switch(1, False)
        kinds = saved(editor)["kinds"]
        levels = viewer.levels(read_band(run.workdir / "change_score.tif"), editor.stops)
        for place in [(0, 0, 0), (1, 2, 3), (1, 4, 6), (2, 1, 1), (4, 0, 1), (4, 1, 0)]:
            tile = editor.tiles.get(*place)
            at = tuple(slice(each.start, each.stop, tile.step) for each in tile.window.slices)
            assert_allclose(np.int_(editor.levels(tile)), levels[at], atol=1)
            draft = editor.levels(tile, grain=3)
            rows, cols = np.indices(draft.shape) // 3 * 3
            unhinted = ~np.isin(draft, (0, len(editor.stops)))
            assert_allclose(np.int_(draft[unhinted]), levels[at][rows, cols][unhinted], atol=1)
            for date in DATES:
                shown = editor.tiles.picture(tile, date)
                shown = shown * (shown[..., 3:] > 0)
                assert np.abs(np.int_(shown) - np.asarray(drawn[date])[at]).mean() < 1
        assert (editor.tiles.overview.step, editor.tiles.get(1, 5, 0), editor.tiles.get(3, 0, 0)) == (8, None, None)
    assert_array_equal(
        read_band(run.workdir / "change_score.tif"),
        run.with_hints([(8, 8, True), (32, 24, False)]).with_kinds(kinds).score,
    )


def test_a_large_run_is_shown_from_its_stored_preview(tmp_path, monkeypatch):
    for name in (
        "runs.folder.LARGE_PIXELS",
        "runs.detection.VIEW_PIXELS",
        "outputs.report.VIEW_PIXELS",
        "pipeline.kinds.VIEW_PIXELS",
    ):
        monkeypatch.setattr(f"hcdjax.{name}", 800)
    run = make_run(tmp_path, small_pair())
    monkeypatch.setattr(
        "hcdjax.runs.detection.Raster.overview", lambda raster, _: raster.cropped(Window(0, 0, 24, 32)).read()
    )
    with opened(run.workdir, None, {}) as editor:
        fine, coarse = (editor.tiles.picture(editor.tiles.get(step, 0, 0), "after") for step in (1, 4))
    assert_array_equal(coarse, fine[::4, ::4])


def test_edits_outlast_the_command_and_can_be_undone(run):
    with opened(run.workdir, None, {}) as editor:
        for hint in [(1, 2, True), (3, 4, True), (1, 2, False), (5, 6, True)]:
            editor.mark(*hint)
        editor.remove(editor.state()["hints"][0]["key"])
        editor.undo()
        editor.undo()
        editor.cut_at(0.25)
        with pytest.raises(hcdjax.InputError, match="row 21, column 31 lies where there is no data"):
            editor.mark(21, 31, True)
        assert all(np.isfinite(run.score[row, col]) for row, col in editor.suggestions())
    assert triples(read_hints(run.workdir / "hints.geojson", PLACED)) == [(1, 2, False), (3, 4, True)]
    with opened(run.workdir, None, {}) as editor:
        assert (editor.state()["saved"], editor.threshold) == (False, 0.25)
        editor.undo()
        assert (editor.threshold, len(editor.state()["hints"])) == (run.metrics["threshold"], 2)
        editor.redo()
        for hint in editor.state()["hints"]:
            editor.remove(hint["key"])
        saved(editor)
    assert_array_equal(read_band(run.workdir / "change_map.tif") == 1, run.score > 0.25)
    assert_array_equal(read_band(run.workdir / "change_map_unaided.tif"), run.change_map)
    with opened(run.workdir, None, {}) as editor:
        assert editor.state()["saved"]


def test_one_history_holds_every_correction(run):
    with opened(run.workdir, None, {}) as editor:

        def shown():
            state = editor.state()
            return [state[name] for name in ("hints", "level", "kinds", "min_area")], editor.levels(overview).tolist()

        overview = editor.tiles.overview
        states = [shown()]
        for edit in (
            lambda: editor.switch(1, False),
            lambda: editor.cut_at(0.25),
            lambda: editor.outline([[2, 2], [2, 12], [9, 12], [9, 2]], True),
            lambda: editor.drop_specks(500),
        ):
            edit()
            states.append(shown())
        assert_array_equal(np.array(states[1][1]) > states[1][0][1], run.change_kind > 1)
        assert (np.array(states[3][1])[2:9, 2:12] == len(editor.stops)).all()
        for travel, order in ((editor.undo, states[-2::-1]), (editor.redo, states[1:])):
            assert [travel() or shown() for _ in order] == order


def test_an_edit_made_elsewhere_is_followed_and_never_overwritten(run):
    path = run.workdir / "hints.geojson"
    with opened(run.workdir, None, {}) as editor:
        editor.mark(1, 2, True)
        geojson(path, (FIELD, {"changed": 0, "note": "a pond"}))
        editor.mark(3, 4, True)
        for _ in range(3):
            editor.undo()
        assert ([hint["type"] for hint in editor.state()["hints"]], "a pond" in path.read_text()) == (["Polygon"], True)
        unfinished = geojson(path, (FIELD, {"changed": None})).read_text()
        with pytest.raises(hcdjax.InputError, match="has nothing for changed"):
            editor.mark(3, 4, True)
        assert (path.read_text(), "has nothing" in editor.state()["warnings"][0]) == (unfinished, True)


def test_checks_go_on_where_they_stopped(run):
    asked = []
    for answers in ([True, None, False], [False, True]):
        with opened(run.workdir, None, {}) as editor:
            for answer in answers:
                asked.append(place := editor.checking.ask()["place"])
                editor.checking.answer(*place, answer)
            editor.checking.take_back()
            shown = editor.checking.ask()
            with pytest.raises(hcdjax.InputError, match="not a place of the sample"):
                editor.checking.answer(21, 31, True)
            assert (editor.state()["saved"], saved(editor)["saved"], editor.state()["hints"]) == (False, True, [])
    checked = json.loads((run.workdir / "metrics.json").read_text())["checked"]
    assert (asked[2], shown.pop("place"), checked["places"], checked["cannot_tell"]) == (asked[3], asked[4], 2, 1)
    assert (shown.pop("untold"), shown.pop("undoable")) == ([asked[1]], True)
    assert (checked | shown, checked.keys() - shown.keys()) == (checked, {"precision", "recall"})
    assert_array_equal(read_band(run.workdir / "change_map.tif"), run.change_map)


def test_a_port_that_is_taken_is_named(run, cli):
    with reserve() as taken:
        status, log = cli(f"--review={run.workdir}", f"--port={taken.getsockname()[1]}")
    assert (status, "Choose another --port" in log) == (2, True)


def test_inputs_that_moved_or_changed(run, cli, tmp_path):
    with opened(run.workdir, None, {}) as editor:
        moved = (tmp_path / "after.tif").rename(tmp_path / "moved.tif")
        assert "after.tif has moved or changed" in editor.state()["warnings"][0]
        with pytest.raises(hcdjax.InputError, match="has moved or changed"):
            editor.save()
    status, log = cli(f"--review={run.workdir}")
    assert (status, "after.tif has moved" in log, "--after=FILE" in log) == (2, True, True)
    with opened(run.workdir, None, {"after": moved}) as editor:
        assert editor.state()["warnings"] == run.warnings
    write_raster(tmp_path / "after.tif", small_pair()[1][::-1])
    assert "after.tif has changed since the run" in cli(f"--review={run.workdir}")[1]


def test_a_run_of_arrays_opens_once_they_are_files(cli, tmp_path):
    before, after, truth = small_pair()
    hcdjax.detect(before, after, "irmad", truth=truth, workdir=tmp_path / "run")
    assert "add --before=FILE.npy" in cli(f"--review={tmp_path / 'run'}")[1]
    for date, image in zip(DATES, (before, after), strict=True):
        np.save(tmp_path / date, image)
    with opened(tmp_path / "run", None, {date: tmp_path / f"{date}.npy" for date in DATES}) as editor:
        assert any("is not scored" in warning for warning in editor.state()["warnings"])


def test_the_server_answers_only_its_own_page(run):
    with opened(run.workdir, None, {}) as editor:
        server, address = listen(editor)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        own, root = urlsplit(address).netloc, urlsplit(address).path

        def status(path, body=None, **headers):
            connection = http.client.HTTPConnection(own)
            connection.request("POST" if body else "GET", path, body, {"Content-Type": "application/json", **headers})
            return connection.getresponse().status

        try:
            hint = json.dumps({"row": 1, "column": 2, "changed": True})
            assert server.socket.getsockname()[0] == "127.0.0.1"
            assert [status(path) for path in (root, f"{root}report.html", f"{root}after/0/0/0")] == [200] * 3
            assert [status(path) for path in ("/", "/state", f"{root[:-2]}/state")] == [403] * 3
            assert [status(root + path) for path in ("run.json", "../after.tif", "levels/1/1/9/9")] == [404] * 3
            assert (
                status(root, Host="other.invalid") == status(f"{root}mark", hint, Origin="http://other.invalid") == 403
            )
            assert [status(f"{root}mark", body) for body in ("{", "[]", hint.replace("1", "99"))] == [400] * 3
            assert not editor.state()["hints"]
            assert status(f"{root}mark", hint, Origin=f"http://{own}") == 200
            assert status(f"{root}report.html", Host="localhost:9") == 200  # As through a tunnel. It saves first.
            while editor.state()["progress"] is not None:
                time.sleep(0.02)
            assert "had help: 1 hint" in (run.workdir / "report.html").read_text()
        finally:
            server.shutdown()
    assert triples(read_hints(run.workdir / "hints.geojson", PLACED)) == [(1, 2, True)]


@pytest.mark.slow
@pytest.mark.thorough
def test_the_page_by_mouse_and_by_keyboard(tmp_path, monkeypatch):
    """The scene is large enough to come in tiles. The command runs outside the checkout, as it is installed."""
    run, shape = make_run(tmp_path, simulate(480, 600)), (480, 600)
    depth = ndimage.distance_transform_edt(run.change_map[100:400, 100:500] == 0)
    row, col = np.add(np.unravel_index(depth.argmax(), depth.shape), 100).tolist()
    monkeypatch.setenv("BROWSER", "true")
    process = start("--review=run", cwd=tmp_path)
    try:
        address = next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line)))
        with browser_page(address) as (page, expect):

            def settled(text):
                expect(page.locator("#status")).to_contain_text(text)
                page.wait_for_selector("#map[aria-busy=false]")

            settled("No hints, files up to date")
            place, area = on_screen(page, shape, row, col), page.inner_text("#area")
            assert not is_painted(page, place)
            page.click("#map", position=place)
            settled("1 hint, save")
            assert is_painted(page, {**place, "x": place["x"] + 12}) or is_painted(
                page, {**place, "x": place["x"] - 12}
            )
            assert page.inner_text("#area") != area
            page.click("#undo")
            settled("No hints, files up to date")
            page.uncheck("#kind-1")
            expect(page.locator("#area")).not_to_have_text(area)
            page.click("#draw")
            for corner in [(300, 300), (300, 400), (400, 350), (300, 300)]:
                page.click("#map", position=on_screen(page, shape, *corner))
            expect(page.locator("#hints")).to_contain_text("Area")
            for status in ("No hints, save", "No hints, files up to date"):
                page.click("#undo")
                settled(status)
            expect(page.locator("#kind-1")).to_be_checked()
            assert page.inner_text("#area") == area
            page.click("#map", position=on_screen(page, shape, 22, 32))
            expect(page.locator("#refusal")).to_contain_text("no data")
            page.click("#map", position=place)
            settled("1 hint")
            page.click("#suggestions button.no")
            settled("2 hints")

            page.mouse.move(400, 400)  # A drag pans, and marks nothing.
            page.mouse.down()
            page.mouse.move(300, 350, steps=3)
            page.mouse.up()
            page.mouse.wheel(0, -600)
            expect(page.locator("#scale")).to_have_text("200 m")
            for key in ["0", *"++++++", "Shift+ArrowDown", "Shift+ArrowDown", "Shift+ArrowLeft", "c"]:
                page.press("#map", key)
            settled("3 hints")
            page.keyboard.press("Control+z")
            settled("2 hints")
            page.keyboard.press("u")
            settled("3 hints")
            page.press("#threshold", "ArrowRight")
            threshold = float(page.inner_text("#threshold-value"))
            page.keyboard.press("Control+s")
            settled("3 hints, files up to date")

            page.press("#threshold", "ArrowRight")
            settled("3 hints, save")
            page.keyboard.press("Control+z")
            expect(page.locator("#threshold-value")).to_have_text(f"{threshold:.3f}")
            page.press("#map", "ArrowUp")
            x, y, lat, lon = map(float, re.findall(r"(?:x|y|lat|lon) ([\d.]+)", page.inner_text("#place")))
            assert_allclose(transform(run.crs, "OGC:CRS84", [x], [y]), [[lon], [lat]], atol=1e-5)
            assert x == 402_995
            page.keyboard.press("c")
            settled("4 hints, save")
            middle = page.locator("#map").bounding_box()
            page.click("#map", position={"x": middle["width"] / 2 + 5, "y": middle["height"] / 2}, modifiers=["Shift"])
            expect(page.locator("#hints .no")).to_have_count(3)  # That pin has turned.
            settled("4 hints, save")

            page.check("[value=check]")
            for key, count in [("", "0 answered"), ("c", "1 answered"), ("x", "1 answered, 1 cannot tell")]:
                page.keyboard.type(key)
                expect(page.locator("#check-count")).to_have_text(count)
                page.wait_for_selector("#check[aria-busy=false]")
            assert not page.is_visible("#map")
            page.set_viewport_size({"width": 380, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= 380
    finally:
        process.send_signal(signal.SIGTERM)
        status, log = finish(process)
    assert (status, "not yet in the maps" in log) == (0, True), log

    hints = triples(read_hints(run.workdir / "hints.geojson", run._detection.scene.grid))
    assert (len(hints), hints[2]) == (4, (242, 299, False))
    assert_allclose(hints[0], (row, col, True), atol=1)
    metrics = json.loads((run.workdir / "metrics.json").read_text())
    assert (metrics["hints"], metrics["threshold"]) == (3, threshold)
    written = read_band(run.workdir / "change_map.tif")
    assert_array_equal(written == 1, run.with_hints(hints[:3]).score > threshold)
