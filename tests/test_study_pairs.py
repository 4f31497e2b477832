"""The study pairs' table, and their download from a server of the test's own."""

import io
from collections import Counter

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from PIL import Image

from benchmarks import study
from benchmarks.scenes import cases
from tests.data.ground import serving

RNG = np.random.default_rng(0)
OPTICAL, RADAR = RNG.integers(1, 255, (2, 16, 24, 3), np.uint8), RNG.integers(1, 255, (2, 16, 24), np.uint8)
TRUTH = np.uint8(255) * (np.indices((16, 24)).sum(axis=0) > 20)
EXPECTED = {
    "floods/tile_0": (OPTICAL[0], RADAR[0], TRUTH),
    "floods/tile_1": (OPTICAL[1], RADAR[1], TRUTH),
    "calm/0": (OPTICAL[0, 3:13, 7:17], RADAR[0, 3:13, 7:17], np.zeros((10, 10), np.uint8)),
}
TABLE = """
[sources.toy]
repository = "some/one"
commit = "abc"

[[floods]]
source = "toy"
name = "tile_{{}}"
before = "optical #{{}}.bmp"
after = "radar/{{}}.png"
truth = "truth.jpg"
modes = ["RGB", "L"]
pairs = ["0 {}", "1 {}"]

[[calm]]
source = "toy"
before = "optical #{{}}.bmp"
after = "radar/{{}}.png"
modes = ["RGB", "L"]
centre = 10
pairs = ["0 {}"]

[[lost]]
source = "toy"
unknown = "its paths are not known"
pairs = ["city 000000000000"]
"""


def encoded(values, kind, mode=None):
    file = io.BytesIO()
    Image.fromarray(values).convert(mode).save(file, kind)
    return file.getvalue()


@pytest.fixture
def site(tmp_path, monkeypatch):
    """The published files by their address, and the list of requests."""
    files = {"/some/one/abc/truth.jpg": encoded(TRUTH, "JPEG", "RGB")}
    for i in (0, 1):
        files[f"/some/one/abc/optical%20%23{i}.bmp"] = encoded(OPTICAL[i], "BMP")
        files[f"/some/one/abc/radar/{i}.png"] = encoded(RADAR[i], "PNG", "RGB")
    (tmp_path / "toy.toml").write_text(TABLE.format(*map(study.pixel_digest, EXPECTED.values())))
    monkeypatch.setattr(study, "TABLE", tmp_path / "toy.toml")
    with serving(lambda path: (200, files[path]) if path in files else (404, b"")) as (address, requests):
        monkeypatch.setattr(study, "HOST", address)
        yield files, requests


def test_pairs_arrive_converted_as_the_benchmarks_take_them(site, tmp_path, capsys):
    root = tmp_path / "study"
    assert study.main([str(root)]) == 0
    said = capsys.readouterr().out
    assert "lost/city: not fetchable: its paths are not known. See some/one" in said
    assert "3 fetched, 1 not fetchable." in said
    found = {f"{case.group}/{case.name}": case.open() for case in cases(list(root.iterdir()), named=False)}
    assert found.keys() == EXPECTED.keys()
    for name, (before, after, truth) in EXPECTED.items():
        for role, values in {"before": before, "after": after, "truth": truth / 255}.items():
            assert_array_equal(found[name].rasters[role].read(), np.atleast_3d(values))


@pytest.mark.parametrize(
    ("spoilt", "fault"),
    [
        (None, "HTTP 404"),
        (encoded(RADAR[0], "PNG")[:200], "not a whole picture"),
        (encoded(RADAR[0] ^ np.eye(16, 24, 23, np.uint8), "PNG"), "its pixels are not those of the study"),
    ],
    ids=["missing", "cut short", "one pixel off"],
)
def test_a_bad_pair_is_reported_and_only_it_is_fetched_again(site, tmp_path, capsys, spoilt, fault):
    (files, requests), root, address = site, tmp_path / "study", "/some/one/abc/radar/0.png"
    whole = files.pop(address)
    files |= {address: spoilt} if spoilt else {}
    assert study.main([str(root), "--groups", "floods"]) == 1
    assert fault in capsys.readouterr().out.splitlines()[0]
    assert {file.name[:6] for file in root.glob("*/*")} == {"tile_1"}

    files[address] = whole
    requests.clear()
    assert study.main([str(root), "--groups", "floods"]) == 0
    assert (len(requests), capsys.readouterr().out.splitlines()[-1]) == (3, "1 fetched, 1 already there.")


def test_a_pair_that_was_spoilt_on_disk_is_replaced(site, tmp_path):
    study.main([str(tmp_path), "--groups", "calm"])
    Image.fromarray(RADAR[1, :10, :10]).save(tmp_path / "calm/0_after.png")
    study.main([str(tmp_path), "--groups", "calm"])
    assert_array_equal(Image.open(tmp_path / "calm/0_after.png"), EXPECTED["calm/0"][1])


def test_the_table_has_the_groups_that_the_docs_list():
    pairs = study.study_pairs()
    assert all(bool(pair.unknown) != bool(pair.paths) for pair in pairs)
    assert len({(pair.group, pair.name) for pair in pairs}) == len({pair.digest for pair in pairs}) == 116
    assert Counter(pair.group for pair in pairs if not pair.unknown) == {
        "scenes": 4, "floods": 27, "more_floods": 20, "radar_first": 20, "radar_twice": 20, "unchanged": 5,
        "misaligned": 1,
    }  # fmt: skip


def test_the_digests_are_those_of_the_pairs_that_are_there(study_dir):
    def pixels(file):
        with rasterio.open(file) as opened:
            return np.moveaxis(opened.read(), 0, -1)

    digests = {(pair.group, pair.name): pair.digest for pair in study.study_pairs()}
    there = [(file.parent, file.stem.removesuffix("_truth")) for file in study_dir.glob("*/*_truth.png")]
    assert there
    for folder, name in there:
        files = (next(folder.glob(f"{name}_{role}.*")) for role in study.ROLES)
        assert study.pixel_digest(map(pixels, files)) == digests[folder.name, name], name
