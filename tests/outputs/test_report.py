import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rasterio.warp import transform
from scipy import ndimage

import hcdjax
from hcdjax.outputs import words
from hcdjax.outputs.report import viewer
from tests.browser import browser_page, colour_at, is_painted, on_screen
from tests.helpers import small_pair, tiny_config, write_raster
from tests.outputs.test_zones import write_zones

NAME = '<img src=x onerror="document.title=1"> é & {{7*7}}.tif'


def square_metres(text):
    size, unit = re.match(r"([\d,.]+) (k?m²)", text).groups()
    return float(size.replace(",", "")) * (1e6 if unit == "km²" else 1)


def test_levels_keep_every_threshold_of_the_slider():
    stops = viewer.thresholds(0.31415)
    score = np.float32([0, 1, *stops, *np.nextafter(np.float32(stops), 1)])
    assert_array_equal(
        viewer.levels(score, stops)[:, None] > range(len(stops)), np.transpose([score > t for t in stops])
    )
    assert viewer.levels(np.float32([np.nan]), stops) == 255


@pytest.mark.slow
@pytest.mark.thorough
def test_the_report_in_a_browser(tmp_path):
    before, after, truth = (array.copy() for array in small_pair())
    before[20:30, 25:40] = np.nan
    files = write_raster(tmp_path / NAME, before), write_raster(tmp_path / "after.tif", after)
    config, hints = tiny_config("xnet", {"smoothing": 0}), [(5, 5, True), (40, 60, False)]
    result = hcdjax.detect(*files, config, truth=truth, workdir=tmp_path / "run", hints=hints)

    with browser_page((result.workdir / "report.html").as_uri()) as (page, expect):
        page.wait_for_selector("#regions button")
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert NAME in page.inner_text("body")
        assert page.inner_text("#changed") == f"{result.metrics['changed_fraction']:.1%}"
        assert re.search(f"2 hints.*Unaided.*{result.metrics['unaided']['kappa']:.3f}", page.inner_text("#aided"))
        shown = set(page.locator("figcaption").all_text_contents())
        assert {"score", "confusion", "affinity prior", "ROC", "Losses: translate"} < shown
        expect(page.locator("figure .colour-bar")).to_be_visible()
        page.locator("#map").scroll_into_view_if_needed()

        changed, spared = (on_screen(page, truth.shape, row, col) for row, col, _ in hints)
        assert (is_painted(page, changed), is_painted(page, spared)) == (True, False)
        assert colour_at(page, on_screen(page, truth.shape, 25, 30))[3] == 0
        radar = colour_at(page, spared)
        page.press("#swipe", "End")
        assert colour_at(page, spared) != radar

        metres, bar = float(page.inner_text("#scale").removesuffix(" m")), page.locator("#scale").bounding_box()
        assert bar["width"] == pytest.approx((spared["x"] - changed["x"]) * metres / 550, rel=0.01)

        assert square_metres(page.inner_text("#area")) == pytest.approx(
            100 * result.metrics["changed_pixels"], rel=0.01
        )
        page.fill("#threshold", "20")
        above = result.score > float(page.inner_text("#threshold-value"))
        assert f"({above.sum() / np.isfinite(result.score).sum():.1%})" in page.inner_text("#area")
        page.fill("#threshold", "120")
        labels = ndimage.label(result.score > float(page.inner_text("#threshold-value")))[0]
        sizes = np.bincount(labels.ravel())[1:]
        listed = [square_metres(text) for text in page.locator("#regions button").all_inner_texts()]
        assert listed == pytest.approx(100 * np.sort(sizes)[::-1][:8], rel=0.01)

        page.click("#regions button")
        page.press("#map", "Shift+ArrowDown")
        rows, cols = ndimage.find_objects(labels)[sizes.argmax()]
        middle = re.findall(r"\d+", page.inner_text("#place"))[:2]
        assert np.abs(np.int_(middle) - [(rows.start + rows.stop) / 2 + 1, (cols.start + cols.stop) / 2]).max() <= 1
        for _ in range(4):
            page.press("#map", "+")
        expect(page.locator("#scale")).to_have_text("20 m")

        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.fixture
def handed_on(tmp_path):
    (folder := tmp_path / "my images").mkdir()
    files = [write_raster(folder / f"{i}.tif", image) for i, image in enumerate(small_pair()[:2])]
    result = hcdjax.detect(*files, "irmad", zones=write_zones(tmp_path / "z.gpkg"), workdir=tmp_path / "run")
    result = result.with_checks([(*at, small_pair()[2][tuple(at)] == 1) for at in result.places_to_check(40)])
    return result.with_hints([(*np.argwhere(result.change_map == 1)[150], False)])


def test_numbers_are_short_and_have_no_exponent():
    values = 1403.6769028049796, 37120.4, 999.7, 42.04, 0.000123456, -0.0, 100.0
    assert list(map(words.numeral, values)) == ["1,404", "37,120", "1,000", "42", "0.000123", "0", "100"]


def test_the_report_is_for_someone_else(handed_on, tmp_path):
    text = re.sub(r"data:[^\"]*", "", (handed_on.workdir / "report.html").read_text())
    assert [each for each in (str(tmp_path), "my images", "Do not trust") if each in text] == []
    longitude, latitude = np.ravel(transform(handed_on.crs, "OGC:CRS84", [400_320], [4_999_760]))
    assert f"around {latitude:.5f}° N, {longitude:.5f}° E" in text
    pixels = ((handed_on.change_kind == 1) & (handed_on.change_map == 1)).sum()
    assert float(re.search(r"([\d.]+) km², in the map", text)[1]) == pytest.approx(pixels / 1e4, rel=0.01)
    assert pixels != pytest.approx((handed_on.change_kind == 1).sum(), rel=0.02)


@pytest.mark.slow
def test_the_report_on_paper_on_a_phone_and_in_a_browser_without_scripts(handed_on, tmp_path):
    address = (handed_on.workdir / "report.html").as_uri()
    with browser_page(address, java_script_enabled=False) as (page, expect):
        expect(page.locator("#sheet img")).to_be_visible()
        expect(page.locator("#zones")).to_contain_text("Saint-Étienne, nord")
        assert not page.is_visible("#regions")
    with browser_page(address, has_touch=True, viewport={"width": 380, "height": 700}) as (page, expect):
        page.wait_for_selector("#regions button")
        page.locator("#map").scroll_into_view_if_needed()
        box, start = page.locator("#map").bounding_box(), page.evaluate("scrollY")
        touch = page.context.new_cdp_session(page)
        for kind, y in [("touchStart", 250), *(("touchMove", y) for y in range(240, 100, -10)), ("touchEnd", None)]:
            points = [{"x": 190, "y": box["y"] + y}] if y else []
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.wait_for_function(f"scrollY > {start} + 50")
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        page.pdf(path=tmp_path / "report.pdf", format="A4")

    if not shutil.which("pdfimages"):
        pytest.skip("needs Poppler")
    text = subprocess.check_output(["pdftotext", tmp_path / "report.pdf", "-"], text=True)
    assert ("Red is changed" in text.split("\f")[0], "Saint-Étienne" in text, "Opacity" in text) == (True, True, False)
    listed = subprocess.check_output(["pdfimages", "-list", tmp_path / "report.pdf"], text=True).splitlines()[2].split()
    (number, _, _, width, height), (across, down) = listed[:5], map(int, listed[-4:-2])  # In pixels for an inch.
    assert (number, width, height, across == down, 64 / across > 5) == ("1", "64", "48", True, True)
