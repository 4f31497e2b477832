"""The review page in Chromium, under hasty hands and failures."""

import json
import threading
from contextlib import contextmanager

import pytest

from hcdjax.corrections.hints import read_hints
from hcdjax.review import opened
from hcdjax.review.server import listen
from tests.browser import browser_page, colour_at, on_screen
from tests.corrections.test_hints import LAT, LON, PLACED
from tests.helpers import small_pair
from tests.review.test_history import in_a_gis
from tests.review.test_review import make_run

pytestmark = pytest.mark.slow
SHAPE = 48, 64


@contextmanager
def reviewed(folder):
    with opened(folder, None, {}) as editor:
        server, address = listen(editor)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            with browser_page(address) as (page, expect):
                expect(page.locator("#status")).to_contain_text("hint")
                yield page, expect
        finally:
            server.shutdown()


def test_correcting_in_a_browser(tmp_path, monkeypatch):
    folder = make_run(tmp_path, small_pair()).workdir
    with reviewed(folder) as (page, expect):
        status, hints = page.locator("#status"), page.locator("#hints li")
        page.wait_for_selector("#map[aria-busy=false]")
        for row in (5, 15, 35):
            page.click("#map", position=on_screen(page, SHAPE, row, 5), modifiers=["Shift"])
        expect(hints).to_have_count(3)
        page.wait_for_selector("#map[aria-busy=false]")  # The lists above it have their sizes.
        page.dblclick("#hints li:first-child button:last-child", delay=150)
        expect(hints).to_have_count(2)

        page.click("#draw")
        for corner in [(2, 2), (2, 12), (30, 30)]:
            page.click("#map", position=on_screen(page, SHAPE, *corner))
        page.keyboard.press("Control+z")
        page.click("#map", position=on_screen(page, SHAPE, 9, 12))
        page.dblclick("#map", position=on_screen(page, SHAPE, 9, -3))
        expect(page.locator("#hints")).to_contain_text("Area")
        pin, area = read_hints(folder / "hints.geojson", PLACED)
        assert (pin.place.y, area.place.bounds) == (15.5, pytest.approx((0, 2.5, 12.5, 9.5), abs=0.2))

        with in_a_gis(folder / "hints.geojson") as (add, _):
            add(LON, LAT, 1)
        first = page.inner_text("#threshold-value")
        for _ in range(3):
            page.press("#threshold", "ArrowRight")
        page.wait_for_selector("#threshold:not([data-moving])")
        page.keyboard.press("Control+z")
        expect(page.locator("#threshold-value")).to_have_text(first)
        expect(hints).to_have_count(3)

        page.click("#min-area")
        page.keyboard.type("300")
        page.keyboard.press("Control+s")
        expect(status).to_contain_text("files up to date")
        assert json.loads((folder / "metrics.json").read_text())["min_area"] == 300

        page.uncheck("#kind-1")
        page.click("#kinds button")
        page.wait_for_selector("#map[aria-busy=false]")
        box = page.locator("#map").bounding_box()
        assert max(colour_at(page, {"x": box["width"] / 2 + 6, "y": box["height"] / 2 - 2})[:3]) < 60  # Its pin.

        monkeypatch.setattr("hcdjax.outputs.write_geotiff", lambda *_: open("/nowhere/x"))  # noqa: SIM115
        for _ in range(2):
            page.click("#save")
            page.locator("#warnings p", has_text="is not saved").get_by_label("Dismiss").click()


def test_checking_in_a_browser(tmp_path):
    folder = make_run(tmp_path, small_pair()).workdir
    with reviewed(folder) as (page, expect):

        def settled(count):
            expect(page.locator("#check-count")).to_have_text(count)
            page.wait_for_selector("#check[aria-busy=false]")
            return page.inner_text("#check-place")

        page.select_option("#bands-before select", index=2)
        page.check("[value=check]")
        assert "lat 45." in settled("0 answered")
        page.dblclick("#answer-changed", delay=200)
        untold = settled("1 answered")
        page.route("**/place/**", lambda route: route.abort())
        page.keyboard.press("x")
        settled("1 answered, 1 cannot tell")
        page.keyboard.press("c")
        page.unroute("**/place/**")
        page.click("#check-again")
        expect(page.locator("#answer-changed")).to_be_enabled()
        assert settled("1 answered, 1 cannot tell") != untold

    with reviewed(folder) as (page, expect):
        settled("1 answered, 1 cannot tell")
        assert (page.is_visible("#map"), page.input_value("#bands-before select")) == (False, "Band 3")
        page.click("#revisit")
        expect(page.locator("#check-place")).to_have_text(untold)
        settled("1 answered, 1 cannot tell")
        page.keyboard.press("u")
        settled("2 answered")
        page.keyboard.press("Backspace")
        assert settled("1 answered, 1 cannot tell") == untold
        page.check("[value=correct]")
        page.wait_for_selector("#map[aria-busy=false]")
