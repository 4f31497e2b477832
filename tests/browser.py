"""A real browser, which may reach nothing but this computer."""

import os
import shutil
from contextlib import contextmanager

import pytest

SCREEN_TO_COLOUR = """([x, y]) => [...document.getElementById("map").getContext("2d").getImageData(x, y, 1, 1).data]"""


@contextmanager
def browser_page(address, **options):
    """Fails if a script does, or if anything is fetched from elsewhere."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("CI"), "CI must have Chromium."
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        page = driver.chromium.launch(executable_path=chromium, args=quiet).new_page(**options)
        page.set_default_timeout(120_000)
        playwright.expect.set_options(timeout=60_000)
        fetched, errors = [], []
        page.on("request", lambda request: fetched.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(address)
        yield page, playwright.expect
        assert (errors, [url for url in fetched if not url.startswith(("data:", address))]) == ([], [])


def on_screen(page, shape, row, column):
    """Where a pixel's middle is on the canvas, while the whole scene is in view."""
    box = page.locator("#map").bounding_box()
    zoom = min(box["height"] / shape[0], box["width"] / shape[1])
    x, y = (column + 0.5 - shape[1] / 2) * zoom, (row + 0.5 - shape[0] / 2) * zoom
    return {"x": box["width"] / 2 + x, "y": box["height"] / 2 + y}


def colour_at(page, position):
    page.evaluate("new Promise(requestAnimationFrame)")
    return page.evaluate(SCREEN_TO_COLOUR, [position["x"], position["y"]])


def is_painted(page, position):
    """Whether the changes cover it."""
    covered = colour_at(page, position)
    page.check("[value=none]")
    bare = colour_at(page, position)
    page.check("[value=changes]")
    return covered != bare
