import json
import shutil

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import cohen_kappa_score

import hcdjax
from hcdjax.corrections.hints import read_hints
from tests.corrections.test_hints import FIELD, PLACED, geojson, triples
from tests.helpers import pair_flags, read_band, small_pair, tiny_config, write_raster

TWINS = np.s_[12:36, 12:36], np.s_[56:80, 88:112]  # Two far places that look the same on both dates,
OTHER = np.s_[56:80, 12:36]  # and one that changed in another way.


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    before = np.kron(rng.normal(0, 1, (12, 16, 4)), np.ones((8, 8, 1)))
    after = before[..., :2].copy()
    for place, change in ((TWINS[0], 4), (TWINS[1], 4), (OTHER, -4)):
        before[place], after[place] = 0, change
    before, after = (np.float32(image + rng.normal(0, 0.1, image.shape)) for image in (before, after))
    before[20:24, 60:64] = np.nan
    return before, after


@pytest.fixture(scope="module")
def unaided(pair):
    return hcdjax.detect(*pair, "irmad")


def shares(result):
    """Of their middles, since a rim also has the look of what lies beside it."""
    return [(result.change_map[place][6:-6, 6:-6] == 1).mean() for place in (*TWINS, OTHER)]


def test_a_hint_carries_over_to_ground_that_looks_the_same(unaided):
    hinted = unaided.with_hints([(24, 24, False)]).with_hints([(68, 24, True)])
    assert (shares(unaided), shares(hinted)) == ([1, 1, 1], [0, 0, 1])
    assert (unaided.metrics["hints"], hinted.metrics["hints"], hinted.model) == (0, 2, unaided.model)
    assert hinted.metrics["unaided"]["changed_pixels"] == (unaided.change_map == 1).sum()
    assert_array_equal(np.isnan(hinted.score), np.isnan(unaided.score))
    for result in (unaided, hinted):
        assert_array_equal(result.with_hints([]).score, unaided.score, strict=True)


@pytest.mark.parametrize("threshold", ["otsu", 0.0, 1.0])
def test_every_hinted_place_ends_as_it_was_said(pair, threshold):
    """A chequerboard, which no carrying over can follow, of more hints than there are centres."""
    hints = [(row, col, (row + col) % 2 == 0) for row in range(11) for col in range(11)]
    result = hcdjax.detect(*pair, "irmad", settings={"threshold": threshold}, hints=hints)
    assert [(row, col, result.change_map[row, col]) for row, col, _ in hints] == hints


def test_tiles_leave_no_seam(unaided, monkeypatch):
    hints = [(24, 24, False), (3, 60, True)]
    whole = unaided.with_hints(hints).score
    monkeypatch.setattr("hcdjax.corrections.applying.TILE", 50)
    monkeypatch.setattr("hcdjax.corrections.gaussian_process.BLOCK", 19)
    monkeypatch.setattr("hcdjax.runtime.scratch.HELD_VALUES", 0)
    assert_allclose(unaided.with_hints(hints).score, whole, atol=1e-4)


def test_faulty_hints_are_named_before_anything_is_written(pair, unaided, tmp_path):
    with pytest.raises(hcdjax.InputError, match=r"Hint 2 \(row 21, column 61\) lies where there is no data"):
        hcdjax.detect(*pair, "irmad", hints=[(0, 0, True), (21, 61, True)], workdir=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    with pytest.raises(hcdjax.InputError, match="says changed where"):
        unaided.with_hints([(1, 1, True)]).with_hints([(1, 1, False)])


def test_hints_on_a_finished_run(cli, tmp_path, monkeypatch):
    folder, table = tmp_path / "run", tmp_path / "hints.csv"
    command = [*pair_flags(tmp_path, ("before", "after", "truth")), "--config=irmad", f"--workdir={folder}"]
    assert cli(*command)[0] == 0
    score, first = read_band(folder / "change_score.tif"), json.loads((folder / "metrics.json").read_text())
    monkeypatch.setattr("hcdjax.runner.fit", None)  # From here on, nothing can be trained.

    vectors = geojson(
        tmp_path / "h.geojson", (FIELD, {"changed": 1}), (shapely.Point(400_203, 4_999_893), {"changed": 0})
    )
    status, log = cli(*command, f"--hints={vectors}")
    metrics, change_map = json.loads((folder / "metrics.json").read_text()), read_band(folder / "change_map.tif")
    assert (status, "with 2 hints" in log, metrics["hints"]) == (0, True, 2), log
    assert (change_map[35:40, 10:20].all(), change_map[10, 20]) == (True, 0)
    assert metrics["kappa"] == pytest.approx(cohen_kappa_score(change_map.ravel(), small_pair()[2].ravel()))
    assert metrics["unaided"]["kappa"] == first["kappa"] != metrics["kappa"]
    assert "2 hints" in (folder / "report.html").read_text()
    assert_array_equal(read_band(folder / "change_score_unaided.tif"), score)
    assert_array_equal(read_band(folder / "change_map_unaided.tif"), score > first["threshold"])
    assert read_hints(folder / "hints.geojson", PLACED) == read_hints(vectors, PLACED)

    assert "with 2 hints" in cli(*command)[1]  # The run keeps them.
    assert_array_equal(read_band(folder / "change_map.tif"), change_map)
    table.write_text("row,column,changed\n3,4,1\n")
    assert "kept as" in cli(*command, f"--hints={table}")[1]
    assert triples(read_hints(folder / "hints.geojson", PLACED)) == [(3, 4, True)]
    assert read_hints(folder / "hints-1.geojson", PLACED) == read_hints(vectors, PLACED)

    table.write_text("row,column,changed\n")
    assert cli(*command, f"--hints={table}")[0] == 0
    assert_array_equal(read_band(folder / "change_score.tif"), score)
    assert not [*folder.glob("*unaided*"), *folder.glob("hints.geojson")]


def test_a_trained_run_keeps_its_report_and_its_model_takes_hints(tmp_path):
    files = [write_raster(tmp_path / f"{i}.tif", small_pair()[i]) for i in range(2)]
    config, hints = tiny_config("xnet", {"smoothing": 0}), [(5, 5, True), (33, 20, False)]
    first = hcdjax.detect(*files, config, workdir=tmp_path / "run")
    shutil.copytree(first.workdir, tmp_path / "copy")
    hinted = first.with_hints(hints)
    assert_array_equal(read_band(tmp_path / "run/change_score.tif"), hinted.score)
    restored = hcdjax.detect(*files, config, workdir=tmp_path / "copy", hints=hints)
    assert_array_equal(restored.score, hinted.score)
    np.testing.assert_equal(restored.losses, first.losses)
    assert "affinity prior" in (tmp_path / "copy/report.html").read_text()
    assert_allclose(hcdjax.detect(*files, model=first.workdir, hints=hints).score, hinted.score, atol=1e-4)
    assert_allclose(hcdjax.detect(*files, model=first.workdir).score, first.score, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--config=demo --hints=nowhere.csv", "no file of hints"),
        ("--config=xnet --dataset=simulated --look_for=darker", "cannot use --look_for"),
        ("--dataset=simulated --model=run --look_for=darker", "Leave out --look_for"),
        ("--review=nowhere", "holds no finished run"),
        ("--review=nowhere --config.seed=1", "Leave out --config.seed"),
    ],
)
def test_faulty_flags(cli, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, log = cli(*arguments.split())
    assert (status, message in log, list(tmp_path.iterdir())) == (2, True, []), log
