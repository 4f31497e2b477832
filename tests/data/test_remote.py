"""One policy for trying again, for documents and pixels alike."""

import gc
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hcdjax import InputError
from hcdjax.data.formats import remote
from hcdjax.data.reading.opening import Opener
from tests.data.ground import assert_reads, serving, write
from tests.data.test_products import image
from tests.data.test_stac import EXPECTED, stac_item

VALUES = np.random.default_rng(0).integers(1, 4000, (600, 600), "uint16")


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(remote, "time", type("Clock", (), {"sleep": taken.append}))
    return taken


def failing(faults):
    """Serves the working folder. The n-th request gets the status and the headers `faults[n]`."""
    count = itertools.count()

    def answer(path):
        status, headers = faults.get(next(count), (200, {}))
        return status, Path(path.partition("?")[0].lstrip("/")).read_bytes(), headers

    return serving(answer)


@pytest.mark.parametrize("request_number", [0, 1, 3])
@pytest.mark.parametrize(
    ("status", "headers", "pause"),
    [(429, {"Retry-After": 7}, 7), (503, {"Retry-After": "soon"}, 0.5), (200, {"Content-Length": 10**6}, 0.5)],
)
def test_a_passing_fault_of_an_item_or_its_pixels_is_waited_out(request_number, status, headers, pause, pauses):
    stac_item()
    with failing({request_number: (status, headers)}) as (site, _):
        assert_reads(image(f"{site}/item/item.json"), *EXPECTED)
    assert pauses == [pause]


def test_retry_after_may_be_a_date(pauses):
    with failing({0: (503, {"Retry-After": formatdate(time.time() + 100, usegmt=True)})}) as (site, _):
        Opener().raster(f"{site}/{write('a.tif', VALUES)}")
    assert 60 < pauses[0] <= 100


@pytest.mark.parametrize("name", ["a.tif", "a.jp2"])
def test_a_lasting_fault_is_named_and_not_remembered(name, pauses, capfd):
    faults = {}
    with failing(faults) as (site, _):
        write(name, VALUES, **{"blockxsize": 256, "blockysize": 256} if name.endswith("jp2") else {})
        raster = Opener().raster(address := f"{site}/{name}?sig=s3cret")
        faults |= dict.fromkeys(range(999), (503, {}))
        for read in (raster.read, lambda: Opener().raster(address)):
            with pytest.raises(InputError, match=rf"{name} cannot be read \(HTTP status 503\).*again later"):
                read()
        assert pauses == [*remote.PAUSES] * 2
        faults.clear()
        assert_reads(Opener().raster(address), VALUES)
        with ThreadPoolExecutor(1) as pool:  # As the review page reads it.
            pool.submit(assert_reads, raster, VALUES).result()
            del raster, read
            pool.submit(gc.collect).result()
    assert not capfd.readouterr().err


def test_a_refusal_is_not_tried_again(pauses):
    with failing({0: (403, {})}) as (site, _), pytest.raises(InputError, match=r"403.*sign it anew"):
        Opener().raster(f"{site}/{write('a.tif', VALUES)}")
    assert not pauses


def test_any_range_is_the_files_own_bytes():
    content = VALUES.tobytes()
    with serving(lambda _: (200, content)) as (site, requests):
        file = remote.RemoteFile(site)
        for start in range(0, len(content), 1200):
            assert file.read(start, 1200) == content[start : start + 1200]
        assert len(requests) < 8  # Not one for each strip.
        file = remote.RemoteFile(site)

        @given(st.integers(0, len(content) + 9), st.integers(0, 10**5))
        def check(start, count):
            assert file.read(start, count) == content[start : start + count]

        check()


@pytest.mark.filterwarnings("error")
def test_a_remote_image_outlives_the_thread_that_opened_it():
    with failing({}) as (site, _):
        with ThreadPoolExecutor(1) as pool:
            raster = pool.submit(Opener().raster, f"{site}/{write('a.tif', VALUES)}").result()
        gc.collect()
        np.testing.assert_array_equal(raster.read().squeeze(), VALUES.squeeze())
        del raster
        gc.collect()
