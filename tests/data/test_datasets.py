import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import scipy.io

import hcdjax
from hcdjax.data import datasets
from hcdjax.runtime.files import sha256
from tests.helpers import write_raster

RNG = np.random.default_rng(0)


@pytest.fixture
def offer(tmp_path, monkeypatch):
    """Makes `toy` the only dataset, on a server of this test's own."""
    (tmp_path / "site").mkdir()
    scipy.io.savemat(tmp_path / "site/toy.mat", {"a": RNG.random((8, 9)), "b": RNG.random((8, 9, 3))})
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")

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


def test_without_a_network_the_error_says_what_to_do(offer, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        offer(port=deaf.getsockname()[1])
        with pytest.raises(hcdjax.InputError, match=rf"save it as {tmp_path}/toy/toy\.mat.*demo\.py needs no data"):
            hcdjax.load_dataset("toy", tmp_path)


def test_texas_prefers_all_bands_and_california_is_reduced(tmp_path):
    truth = np.kron(RNG.random((4, 5)) > 0.5, np.ones((4, 4), np.uint8))
    files = {
        "texas/Cross-sensor-Bastrop-data.mat": {"t1_L5": 7, "t2_ALI": 10, "ROI_1": 0},
        "california/UiT_HCD_California_2017.mat": {"t1_L8_clipped": 11, "logt2_clipped": 3, "ROI": 0},
    }
    for name, variables in files.items():
        (tmp_path / name).parent.mkdir()
        scipy.io.savemat(
            tmp_path / name, {key: RNG.random((16, 20, n)) if n else truth for key, n in variables.items()}
        )
    texas, california = (hcdjax.load_dataset(name, tmp_path, download=False) for name in ("texas", "california"))
    assert (texas.before.bands, texas.after.bands, "all-band" in texas.description) == (7, 10, True)
    assert california.before.shape == (4, 5, 11)
    assert (california.truth.read()[..., 0] == truth[::4, ::4]).all()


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
