import socket
import threading
from contextlib import nullcontext
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import scipy.io

import hcdjax
from hcdjax.data import datasets
from hcdjax.runtime.files import sha256
from tests.data.ground import serving
from tests.helpers import write_raster

RNG = np.random.default_rng(0)


@pytest.fixture
def offer(tmp_path, monkeypatch):
    """Makes `toy` the only dataset, on a server of this test's own."""
    (tmp_path / "site").mkdir()
    scipy.io.savemat(tmp_path / "site/toy.mat", {"a": RNG.random((8, 9)), "b": RNG.random((8, 9, 3))})
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr("hcdjax.data.formats.remote.PAUSES", (0, 0))

    def list_it(port=server.server_port, checksum=None):
        known = {
            "url": f"http://127.0.0.1:{port}/toy.mat",
            "sha256": checksum or sha256(tmp_path / "site/toy.mat"),
        }
        edition = datasets.Edition("A toy", "nobody", "toy.mat:a", "toy.mat:b", files={"toy.mat": known})
        monkeypatch.setattr(datasets, "catalogue", lambda: {"toy": [edition]})

    yield list_it
    server.shutdown()


def test_a_missing_file_is_downloaded_unless_forbidden(offer, tmp_path):
    offer()
    with pytest.raises(hcdjax.InputError, match="--nodownload forbids"):
        hcdjax.load_dataset("toy", tmp_path, download=False)
    assert hcdjax.load_dataset("toy", tmp_path).after.shape == (8, 9, 3)
    (tmp_path / "toy/toy.mat").write_bytes(b"spoilt")
    with pytest.raises(hcdjax.InputError, match="does not match its checksum"):
        hcdjax.load_dataset("toy", tmp_path)


def test_a_wrong_download_is_not_kept(offer, tmp_path):
    offer(checksum="0" * 64)
    with pytest.raises(hcdjax.InputError, match="does not match the checksum"):
        hcdjax.load_dataset("toy", tmp_path)
    assert not list((tmp_path / "toy").iterdir())


@pytest.mark.parametrize(
    ("answers", "fault"),
    [
        ([(503, b""), (200, b"cut short"), (200, None)], None),
        ([(200, b"\n<!DOCTYPE html><p>Blocked")], "a web page came in its place"),
        ([(404, b"")], "HTTP 404"),
        ([(502, b"")] * 3, "HTTP 502"),
    ],
)
def test_a_download_is_tried_again_while_that_may_help(offer, tmp_path, answers, fault):
    left = [(status, (tmp_path / "site/toy.mat").read_bytes() if text is None else text) for status, text in answers]
    with serving(lambda _: left.pop(0)) as (site, _):
        offer(port=site.rpartition(":")[2])
        with pytest.raises(hcdjax.InputError, match=fault) if fault else nullcontext():
            hcdjax.load_dataset("toy", tmp_path)
    assert (left, (tmp_path / "toy/toy.mat").exists()) == ([], not fault)


def test_without_a_network_the_error_says_what_to_do(offer, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        offer(port=deaf.getsockname()[1])
        with pytest.raises(hcdjax.InputError, match=rf"save it as {tmp_path}/toy/toy\.mat.*demo\.py needs no data"):
            hcdjax.load_dataset("toy", tmp_path)


def test_texas_prefers_all_bands_when_both_editions_are_there(tmp_path):
    (tmp_path / "texas").mkdir()
    full = {"t1_L5": RNG.random((16, 20, 7)), "t2_ALI": RNG.random((16, 20, 10)), "ROI_1": np.eye(16, 20)}
    scipy.io.savemat(tmp_path / "texas/Cross-sensor-Bastrop-data.mat", full)
    scipy.io.savemat(tmp_path / "texas/Bastrop_dataset.mat", dict.fromkeys(("before", "after", "gt"), np.eye(16, 20)))
    texas = hcdjax.load_dataset("texas", tmp_path, download=False)
    assert "all-band" in texas.description
    for raster, values in zip((texas.before, texas.after, texas.truth), full.values(), strict=True):
        np.testing.assert_allclose(raster.read(), np.atleast_3d(values), rtol=1e-6)


def test_california_is_reduced_to_the_mean_and_the_majority_of_each_block(tmp_path):
    (tmp_path / "california").mkdir()
    before, after, truth = RNG.random((18, 23, 11)), RNG.random((18, 23, 3)), RNG.integers(0, 2, (18, 23), np.uint8)
    variables = {"t1_L8_clipped": before, "logt2_clipped": after, "ROI": truth}
    scipy.io.savemat(tmp_path / "california/UiT_HCD_California_2017.mat", variables)
    california = hcdjax.load_dataset("california", tmp_path, download=False)

    def means(image):
        return sum(image[row:16:4, col:20:4] for row, col in np.ndindex(4, 4)) / 16

    np.testing.assert_allclose(california.before.read(), means(before), rtol=1e-5)
    np.testing.assert_allclose(california.after.read(), means(after), rtol=1e-5)
    np.testing.assert_array_equal(california.truth.read()[..., 0], means(truth) > 0.5)


def test_california_falls_back_on_the_renderings_and_says_so(data_dir):
    fallback, renderings = (hcdjax.load_dataset(name, data_dir, False) for name in ("california", "california_rgb"))
    assert (fallback.name, "edition of 8-bit renderings" in fallback.description) == ("california", True)
    assert fallback.after.digest() == renderings.after.digest()


@pytest.mark.parametrize("name", ["wh", "hy"])
def test_undefined_pixels_stay_out_of_the_metrics(name, tmp_path):
    (tmp_path / name).mkdir()
    truth = RNG.integers(0, 3, (48, 64), np.uint8)
    for file, values in {"T1": RNG.random((48, 64, 4)), "T2": RNG.random((48, 64, 4)), "ref": truth}.items():
        write_raster(tmp_path / name / f"{file}.tif", values)
    metrics = hcdjax.run(hcdjax.load_dataset(name, tmp_path, download=False), hcdjax.load_config("irmad")).metrics
    assert (metrics["tp"] + metrics["fn"], metrics["tn"] + metrics["fp"]) == (
        (truth == 2).sum(),
        (truth == 1).sum(),
    )


@pytest.mark.parametrize(
    ("name", "shape", "changed"),
    [
        ("texas", (1534, 808), 10.6), ("italy", (300, 412), 6.2), ("shuguang", (593, 921), 4.6),
        ("yellow_river", (343, 291), 3.4), ("gloucester", (990, 554), 11.9), ("toulouse", (500, 500), 15.1),
        ("city", (495, 503), 6.5), ("farmland", (289, 257), 18.1), ("madeirinha", (364, 527), 19.2),
        ("wenchuan", (301, 442), 17.2), ("taizhou", (400, 400), 19.8), ("floods_0688", (256, 256), 34.5),
        ("california_rgb", (875, 500), 4.4), ("texas_rgb", (1534, 808), 8.7),
    ],
)  # fmt: skip
def test_published_scenes(data_dir, name, shape, changed):
    scene = hcdjax.load_dataset(name, data_dir, download=False)
    assert scene.grid.window.shape == shape
    assert 100 * np.nanmean(scene.truth.read()) == pytest.approx(changed, abs=0.06)
