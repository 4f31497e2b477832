import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import hcdjax
from hcdjax.outputs.report import viewer
from tests.browser import browser_page, colour_at, is_painted, on_screen
from tests.helpers import small_pair, tiny_config, write_raster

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
